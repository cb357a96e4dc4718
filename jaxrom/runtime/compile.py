"""`jit` with the CPU compiler options that speed up long loops of small kernels."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrom.core.rhs import evaluate
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.runtime.stale import up_to_date

Result = TypeVar("Result")

_ALWAYS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The YNN library's call costs more than the small products and sums that it replaces.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The newer emitters recompute what the parts of a stack share, which makes the tangent of a flux up
# to eight times slower. They gain a little on a plain rate.
_FOR_DERIVATIVES: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# One level down is up to 15 % faster with the newer emitters, though slower with the older.
_FOR_RATES: dict[str, Any] = {"xla_backend_optimization_level": 2}
# Waking a thread takes longer than a small kernel does.
_ON_ONE_THREAD: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
_FEWEST_FOR_THREADS = 2**15


class Workload(NamedTuple):
    """What the choice of options depends on."""

    entries: int = _FEWEST_FOR_THREADS  # About how many each operation works on.
    derivatives: bool = True


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    """Options come and go between versions of jaxlib."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned_jit(
    function: Callable[..., Result], workload: Callable[..., Workload] = lambda *_: Workload()
) -> Callable[..., Result]:
    """`equinox.filter_jit`, with the CPU options where JAX allows them: in the outermost call.

    `workload` takes the same arguments as `function`.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost(derivatives: bool, small: bool) -> Callable[..., Result]:
        wanted = _ALWAYS | (_FOR_DERIVATIVES if derivatives else _FOR_RATES)
        wanted |= _ON_ONE_THREAD if small else {}
        options = {name: value for name, value in wanted.items() if _is_supported(name, value)}
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def compiled(*arguments: Any) -> Result:
        with up_to_date(arguments):
            if under_transformation() or jax.default_backend() != "cpu":
                return nested(*arguments)
            entries, derivatives = workload(*arguments)
            return outermost(derivatives, entries < _FEWEST_FOR_THREADS)(*arguments)

    return compiled


@tuned_jit
def flat_rate(rhs: RightHandSide, t: Array, y: State, args: Args) -> Array:
    return ravel_pytree(evaluate(rhs, t, y, args))[0]
