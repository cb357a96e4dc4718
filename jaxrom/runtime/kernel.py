"""`as_one_kernel`: a loop of small operations as one function of machine code, on a CPU.

XLA otherwise launches each operation by itself, which takes longer than a small one does. The
request is an attribute of a call, so it needs no compiler option and holds inside a user's `jit`.
XLA does not check it, so it is made only for programs that are known to be fit for it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxrom.core.tangents import equations
from jaxrom.runtime.derivative import jvp_of_moving
from jaxrom.runtime.options import joins_are_fused

# Beyond these sizes, threads and XLA's libraries gain more than the launches cost. The libraries
# also take over larger sums, and cannot be called from inside a kernel.
_LARGEST_ARRAY, _LARGEST_SUM, _LARGEST_MATRIX = 2**13, 2**11, 2**18
# A kernel compiles on one core, in up to 2.5 times as long. Where the older emitters can be asked
# for, it gains a fifth at most beyond this many operations, or this mean size of their results.
_LONGEST, _USUAL_ARRAY = 2500, 400

_CONTAINERS = frozenset(
    "while scan cond jit closed_call remat2 checkpoint custom_jvp_call custom_vjp_call "
    "custom_vmap_call custom_linear_solve".split()
)
# These only name or pick out entries, so they may touch arrays of any size.
_FREE = frozenset(
    "name copy stored stop_gradient platform_index reshape squeeze slice dynamic_slice "
    "dynamic_update_slice transpose convert_element_type".split()
)
_SUMS = frozenset("reduce_sum reduce_max reduce_min reduce_and reduce_or argmax argmin".split())
_PLAIN = frozenset(
    "abs acos add add_any and asin atan atan2 broadcast_in_dim cbrt ceil clamp complex concatenate "
    "conj cos cosh div eq erf erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota "
    "is_finite le le_to log log1p logistic lt lt_to max min mul ne neg not or pad pow real rem rev "
    "round rsqrt select_n sign sin sinh split sqrt square stack sub tan tanh unstack "
    "vector_pow xor".split()
)
_OTHERS = frozenset("cumsum dot_general one_kernel scatter scatter-add scatter_add".split())

_kernel = Primitive("one_kernel")
_kernel.multiple_results = True


def as_one_kernel(loop: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    """`loop(start)`, for a `while_loop` that is being traced. Its derivative compiles as usual."""
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(start)
    fixed, carried = traced.consts, jax.tree.leaves(start)

    # What it closes over becomes arguments, where derivatives and batches can reach it.
    def opened(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, values[: len(fixed)], *values[len(fixed) :])

    if _is_fit(traced.jaxpr):
        program = jax.make_jaxpr(opened)(*fixed, *carried)
        results = _kernel.bind(*fixed, *carried, program=program)
    else:
        results = opened(*fixed, *carried)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def calls_no_library(jaxpr: Jaxpr) -> bool:
    """Whether it is known to call neither LAPACK nor the host, and so may run on two threads.

    Two batched LU calls at once can deadlock jaxlib 0.10.2.
    """
    known = _CONTAINERS | _FREE | _SUMS | _PLAIN | _OTHERS
    return all(equation.primitive.name in known for equation in equations(jaxpr))


def _is_fit(jaxpr: Jaxpr) -> bool:
    every = list(equations(jaxpr))
    if not joins_are_fused.get() and _gains_little(every):
        return False
    return not jaxpr.effects and all(map(_is_small_and_plain, every))


def _gains_little(every: list[JaxprEqn]) -> bool:
    results: list[Any] = [x.outvars[0].aval for x in every if x.primitive.name in _PLAIN]
    return len(every) > _LONGEST or sum(x.size for x in results) > _USUAL_ARRAY * len(results)


def _is_small_and_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _CONTAINERS or name in _FREE:
        return True
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if name == "dot_general":
        (summed, _), (batch, _) = equation.params["dimension_numbers"]
        length = math.prod(inputs[0].shape[axis] for axis in summed)
        vector, matrix = sorted(x.size for x in inputs)
        types = {x.dtype.name for x in inputs + outputs}
        # XLA makes a sum of a product of two vectors.
        largest = _LARGEST_SUM if matrix == length else _LARGEST_MATRIX
        has_vector = not batch and vector == length
        return types in ({"float32"}, {"float64"}) and has_vector and matrix <= largest
    if name in _SUMS:
        return inputs[0].size <= _LARGEST_SUM
    return name in _PLAIN and all(x.size <= _LARGEST_ARRAY for x in outputs)


def _plainly(*values: Any, program: Any) -> list[Any]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *values)


def _marked(*values: Any, program: Any) -> list[Any]:
    fixed = len(values) - len(program.out_avals)

    # XLA aborts on a kernel with an unused argument. Those that the loop does not carry may become
    # unused as it simplifies, so they are handed back too.
    def loop(*values: Any) -> list[Any]:
        return [*_plainly(*values, program=program), *jax.lax.optimization_barrier(values[:fixed])]

    # XLA would also copy constant arguments into the kernel, and so leave them unused. Under a
    # user's `jit`, a model's matrices are such constants.
    hidden = jax.lax.optimization_barrier(values)
    results = jax.jit(loop)(*hidden)[: len(program.out_avals)]
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _on_cpu(context: Any, *values: Any, program: Any) -> Any:
    # A call that is not inlined cannot be spread over devices.
    alone = getattr(context.module_context.axis_context, "num_devices", 0) == 1
    lower = mlir.lower_fun(_marked if alone and _is_supported() else _plainly, True)
    return lower(context, *values, program=program)


@functools.cache
def _is_supported() -> bool:
    """Whether this version of XLA takes the request, and gets a small loop right."""

    def loop(x: Any) -> list[Any]:
        return [jax.lax.fori_loop(0, 3, lambda _, x: x @ np.ones((2, 2), x.dtype) + 1, x)]

    with jax.core.eval_context():
        try:
            start = jax.device_put(np.zeros(2, np.float32), jax.local_devices(backend="cpu")[0])
            marked = functools.partial(_marked, program=jax.make_jaxpr(loop)(start))
            return bool(np.all(np.asarray(jax.jit(marked)(start)[0]) == 7))
        except RuntimeError:
            return False


def _jvp(primals: Any, tangents: Any, program: Any) -> tuple[list[Any], list[Any]]:
    results, changes = jvp_of_moving(lambda x: _plainly(*x, program=program), primals, tangents)
    return results, [ad.Zero(jax.typeof(x)) if x.dtype == jax.float0 else x for x in changes]


def _batch(values: Any, axes: Any, program: Any) -> tuple[list[Any], list[int]]:
    batched = jax.vmap(functools.partial(_plainly, program=program), tuple(axes))
    results = batched(*values)  # Products are then of matrices, which XLA's libraries do better.
    return results, [0] * len(results)


_kernel.def_impl(_plainly)
_kernel.def_abstract_eval(lambda *_, program: program.out_avals)
ad.primitive_jvps[_kernel] = _jvp
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_plainly, True))
mlir.register_lowering(_kernel, _on_cpu, platform="cpu")
