"""Tracing a function to a `Graph`: calls are inlined, and short loops and branches unrolled."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxrom.core.tangents import equations
from jaxrom.runtime.stale import recording_calls
from jaxrom.tracing.graph import Graph, Node, Operation
from jaxrom.tracing.primitives import has_effects, kind_of

LONGEST_LOOP = 64
# A custom_jvp's rule is followed this deep, so derivatives up to this order are the user's own.
CUSTOM_DERIVATIVES = 3

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
IDENTITIES = {
    "copy",
    "copy_p",
    "device_put",
    "name",
    "optimization_barrier",
    "sharding_constraint",
    "stored",
}
_JAX = os.path.dirname(jax.__file__)


def trace(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Node], source: str = "", depth: int = 0
) -> Graph:
    """The graph of `function`, which takes and returns flat lists of arrays."""
    builder = _Builder([], source, depth)
    # So that a user's own `jit` is traced with the values that it reads now.
    with recording_calls({}):
        return Graph(list(inputs), builder.operations, builder.call(function, inputs))


@dataclasses.dataclass
class _Builder:
    operations: list[Operation]
    source: str  # The user's line, while inside a library function that it called.
    depth: int

    def call(self, function: Callable[..., Sequence[Any]], inputs: Sequence[Node]) -> list[Node]:
        return self.inline(jax.make_jaxpr(function)(*(node.struct for node in inputs)), inputs)

    def inline(self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[Node]) -> list[Node]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        nodes: dict[Any, Node] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            nodes[variable] = Node.constant(value, variable.aval.dtype)  # type: ignore[union-attr]

        def read(atom: Any) -> Node:
            is_literal = isinstance(atom, Literal)
            return Node.constant(atom.val, atom.aval.dtype) if is_literal else nodes[atom]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, [read(atom) for atom in equation.invars])
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        source = self.source or source_info_util.summarize(equation.source_info)
        inside = dataclasses.replace(self, source=source)
        if name in IDENTITIES:
            return inputs
        if name in _CALLS or (name == "custom_jvp_call" and self.depth >= CUSTOM_DERIVATIVES):
            body = params.get("jaxpr") or params["call_jaxpr"]
            # JAX caches its own functions' traces, whose lines are then those of the first caller.
            origin = getattr(body, "jaxpr", body).debug_info.func_filename or _JAX
            return (inside if origin.startswith(_JAX) else self).inline(body, inputs)
        if name == "call_hi_primitive" and not any(map(_is_inexact, equation.outvars)):
            # Later versions of JAX wrap `searchsorted` so. With no derivative, nothing is lost.
            lower = functools.partial(equation.primitive.to_lojax, **params)  # type: ignore[attr-defined, unused-ignore]
            return inside.call(lower, inputs)
        if kind_of(equation) in _EXPANSIONS:
            before = len(self.operations)
            builder = inside if name.endswith("dot_general") else self
            if (outputs := _EXPANSIONS[name](builder, inputs, params)) is not None:
                return outputs
            del self.operations[before:]
        self.operations.append(Operation(equation, inputs, source, self.depth))
        return self.operations[-1].outputs


def _is_inexact(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.inexact))


def _cond(builder: _Builder, inputs: list[Node], params: Any) -> list[Node] | None:
    """All branches run and one result is selected, unless running a branch could be noticed."""
    (index, *operands), branches = inputs, params["branches"]
    if index.is_constant:
        return builder.inline(branches[int(index.value())], operands)

    def select_branch(index: Any, *operands: Any) -> list[Any]:
        results = []
        for number, branch in enumerate(branches):
            # A branch not taken may have NaN derivatives, which must not reach the operands.
            guarded = [
                jnp.where(index == number, x, jax.lax.stop_gradient(x))
                if jnp.issubdtype(x.dtype, jnp.inexact) and not node.is_constant
                else x
                for x, node in zip(operands, inputs[1:], strict=True)
            ]
            results.append(jaxpr_as_fun(branch)(*guarded))
        return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    before = len(builder.operations)
    outputs = builder.call(select_branch, inputs)
    needed = set(outputs)
    for op in reversed(builder.operations[before:]):
        if not needed.isdisjoint(op.outputs):
            if has_effects(op.equation):
                return None
            needed.update(op.inputs)
    return outputs


def loop_sizes(params: Any) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many after those are carried."""
    if "ft_in" in params:  # As later versions of JAX have it.
        fixed, carried, _ = map(len, params["ft_in"].unpack())
        return fixed, carried
    return params["num_consts"], params["num_carry"]


def _scan(builder: _Builder, inputs: list[Node], params: Any) -> list[Node] | None:
    body, length = jaxpr_as_fun(params["jaxpr"]), params["length"]
    fixed, carried = loop_sizes(params)
    if carried == 0:  # `lax.map`, of any length.
        branches = [x for x in equations(params["jaxpr"].jaxpr) if x.primitive.name == "cond"]
        if any(map(has_effects, branches)):  # Under `vmap`, all branches would run.
            return None
        axes = (None,) * fixed + (0,) * (len(inputs) - fixed)
        return builder.call(jax.vmap(body, axes, axis_size=length), inputs)
    if not 0 < length <= LONGEST_LOOP:
        return None

    def unrolled(*values: Any) -> list[Any]:
        carry, saved = values[fixed : fixed + carried], {}
        for i in reversed(range(length)) if params["reverse"] else range(length):
            results = body(*values[:fixed], *carry, *(xs[i] for xs in values[fixed + carried :]))
            carry, saved[i] = results[:carried], results[carried:]
        columns = zip(*(saved[i] for i in range(length)), strict=True)
        return [*carry, *map(jnp.stack, columns)]

    return builder.call(unrolled, inputs)


def _while(builder: _Builder, inputs: list[Node], params: Any) -> list[Node] | None:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = inputs[second:]
    for _ in range(LONGEST_LOOP + 1):
        (again,) = builder.inline(params["cond_jaxpr"], inputs[:first] + carry)
        if not again.is_constant or again.shape:
            return None
        if not again.value():
            return carry
        carry = builder.inline(params["body_jaxpr"], inputs[first:second] + carry)
    return None


def _bcoo_product(builder: _Builder, inputs: list[Node], params: Any) -> list[Node] | None:
    """A sparse matrix times a dense array, as a gather and a segment sum."""
    data, indices, _ = inputs
    ((sparse_axes, dense_axes), batch), shape = (
        params["dimension_numbers"],
        params["lhs_spinfo"].shape,
    )
    if len(shape) != 2 or len(data.shape) != 1 or len(sparse_axes) != 1 or batch[0]:
        return None
    if indices.shape[1] != 2 or not indices.is_constant:
        return None
    table = np.asarray(indices.value())
    stored = np.flatnonzero((table < shape).all(axis=1))  # Padding is out of range.
    summed, kept = table[stored, sparse_axes[0]], table[stored, 1 - sparse_axes[0]]

    def product(data: Any, _: Any, dense: Any) -> list[Any]:
        rows = jnp.moveaxis(dense, dense_axes[0], 0)[summed]
        terms = data[stored].reshape(-1, *[1] * (rows.ndim - 1)) * rows
        total = jax.ops.segment_sum(terms, kept, shape[1 - sparse_axes[0]])
        return [total.astype(params["preferred_element_type"] or total.dtype)]

    return builder.call(product, inputs)


def _bcsr_product(builder: _Builder, inputs: list[Node], params: Any) -> list[Node]:
    def as_bcoo(data: Any, indices: Any, pointers: Any, dense: Any) -> list[Any]:
        matrix = sparse.BCSR((data, indices, pointers), shape=params["lhs_spinfo"].shape).to_bcoo()
        options = {name: params[name] for name in ("dimension_numbers", "preferred_element_type")}
        return [sparse.bcoo_dot_general(matrix, dense, **options)]

    return builder.call(as_bcoo, inputs)


# Each returns the outputs, or None to leave the operation as it is.
_EXPANSIONS: dict[str, Callable[[_Builder, list[Node], Any], list[Node] | None]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    "bcoo_dot_general": _bcoo_product,
    "bcsr_dot_general": _bcsr_product,
}
