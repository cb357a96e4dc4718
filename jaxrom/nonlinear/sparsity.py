"""Which entries of a Jacobian can be non-zero, from the trace of its function.

The tangent is run with every coefficient replaced by 1 or 0, and both branches of each choice
added. Nothing can then cancel, and the pattern holds for all states and all `args`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxrom.core.inputs import is_traced
from jaxrom.core.tangents import Operator, Vector, has_tangent
from jaxrom.folding.traversal import ancestors
from jaxrom.runtime.offline import offline_jit
from jaxrom.tracing.graph import Level, Node, Operation
from jaxrom.tracing.trace import trace

# With more entries in a row, the Jacobian takes too many tangents and its factors fill in.
_WIDEST = 160
# Each round splits the blocks of columns into so many, and probes with that many vectors at once.
_SPLIT, _PROBES = 4, 32

# Linear operations that move, scale and add entries, and so keep non-negative ones non-negative.
_MONOTONE = frozenset(
    "add add_any mul broadcast_in_dim reshape squeeze transpose rev slice pad concatenate split "
    "stack unstack tile gather dynamic_slice dynamic_update_slice scatter scatter-add reduce_sum "
    "reduce_window_sum cumsum dot_general conv_general_dilated bcoo_dot_general bcsr_dot_general "
    "convert_element_type copy name stored select_n".split()
)


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """A pattern in compressed columns, with its diagonal. It compares by identity.

    Attributes:
        colours: For each column. No two of one colour share a row, so one tangent gives them all.
    """

    rows: Int[np.ndarray, " entries"]
    starts: Int[np.ndarray, " n+1"]
    colours: Int[np.ndarray, " n"]

    def values(self, operator: Operator, like: Vector) -> Vector:
        """The entries of a linear operator that has this pattern."""
        colours, count = jnp.asarray(self.colours), int(self.colours.max()) + 1
        sums = jax.lax.map(lambda c: operator((colours == c).astype(like.dtype)), jnp.arange(count))
        return sums[np.repeat(self.colours, np.diff(self.starts)), self.rows]


class _NotSparse(Exception):
    """An operation couples entries in a way that the trace does not show."""


def find_sparsity(function: Callable[[Vector, Any], Vector], like: Vector, data: Any) -> Any:
    """The `Sparsity` of `function(x, data)` in x, whatever the floats in `data`. None if dense."""
    try:
        with jax.core.eval_context():
            tangent = _structural_tangent(function, like, data)
            pattern = _probed(offline_jit(jax.vmap(tangent), rarely_run=True), like)
    except _NotSparse:
        return None
    pattern = (pattern + scipy.sparse.eye_array(like.size, dtype=bool)).tocsc()
    pattern.sort_indices()
    return Sparsity(pattern.indices, pattern.indptr, _greedy_colours(pattern))


def _structural_tangent(function: Any, like: Vector, data: Any) -> Operator:
    free, fixed = eqx.partition(data, lambda x: eqx.is_inexact_array(x) or is_traced(x))

    def tangent(v: Vector, x: Vector, free: Any) -> Vector:
        def of_state(x: Vector) -> Vector:
            return function(x, eqx.combine(free, fixed))

        if not has_tangent(of_state, x):
            raise _NotSparse
        return jax.jvp(of_state, (x,), (v,))[1]

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (like, like, free))
    closed = jax.make_jaxpr(tangent)(*shapes)
    # What the function closes over may be traced too.
    unknown = [i for i, constant in enumerate(closed.consts) if is_traced(constant)]
    avals: Any = [*closed.in_avals, *(closed.consts[i] for i in unknown)]
    inputs = [Node(x.shape, x.dtype, Level.PARAMETER) for x in avals]
    inputs[0].level = Level.STATE

    def opened(*values: Any) -> Any:
        given = dict(zip(unknown, values[len(closed.in_avals) :], strict=True))
        constants = [given.get(i, constant) for i, constant in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *values[: len(closed.in_avals)])

    (output,) = trace(opened, inputs).outputs
    operations = [op for op in ancestors([output]) if op.level == Level.STATE]
    coefficients = {
        x: _coefficient(x) for op in operations for x in op.inputs if x.level < op.level
    }

    def structural(v: Vector) -> Vector:
        values = coefficients | {inputs[0]: v}
        for op in operations:
            results = _structural_rule(op, [values[x] for x in op.inputs])
            values.update(zip(op.outputs, results, strict=True))
        return values.get(output, jnp.zeros_like(v))

    return structural


def _coefficient(node: Node) -> Any:
    """None for an index or a switch that is not known."""
    if not jnp.issubdtype(node.dtype, jnp.inexact):
        return node.value() if node.is_constant else None
    is_active = np.asarray(node.value()) != 0 if node.is_constant else np.ones(node.shape, bool)
    return is_active.astype(node.dtype)


def _structural_rule(op: Operation, values: Sequence[Any]) -> list[Any]:
    shape = op.outputs[0].shape
    if op.name == "select_n" and values[0] is None:
        return [functools.reduce(jnp.add, values[1:])]
    if op.name == "sub":
        return [jnp.add(*values)]
    if op.name in ("neg", "div"):
        return [jnp.broadcast_to(values[0], shape)]
    is_complex = any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in op.outputs)
    if op.name not in _MONOTONE or is_complex or any(value is None for value in values):
        raise _NotSparse
    return op.apply(*values)  # type: ignore[no-any-return]


def _probed(tangents: Callable[[np.ndarray], Any], like: Vector) -> Any:
    """Each row's blocks of columns are split again and again, and the idle ones dropped.

    Blocks are probed in random groups. One that shares its group with an active block is kept for
    a round, which adds no error.
    """
    size, rng = like.size, np.random.default_rng(0)
    levels = int(np.ceil(np.log(size) / np.log(_SPLIT)))
    rows, blocks = np.arange(size), np.zeros(size, int)

    def active(width: int) -> Bool[np.ndarray, " candidates"]:
        count = _PROBES * (1 + np.bincount(rows, minlength=1).max() // _PROBES)
        groups = rng.integers(count, size=size // width + _SPLIT + 1)
        own = groups[np.arange(size) // width]
        batches = np.arange(count).reshape(-1, _PROBES, 1)
        fired = np.vstack(
            [np.asarray(tangents((own == x).astype(like.dtype))) != 0 for x in batches]
        )
        return fired[groups[blocks], rows] & (blocks * width < size)

    for level in reversed(range(levels)):
        rows = np.repeat(rows, _SPLIT)
        blocks = (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
        kept = active(_SPLIT**level)
        rows, blocks = rows[kept], blocks[kept]
        if np.bincount(rows, minlength=1).max() > 2 * _WIDEST:
            raise _NotSparse
    while not (kept := active(1)).all():
        rows, blocks = rows[kept], blocks[kept]
    if np.bincount(rows, minlength=1).max() > _WIDEST:
        raise _NotSparse
    return scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, blocks)), (size, size))


def _greedy_colours(pattern: Any) -> Int[np.ndarray, " n"]:
    """Each column takes the first colour that none of its rows has yet. Sets are bit masks."""
    taken, colours = [0] * pattern.shape[0], []
    rows, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    for start, end in itertools.pairwise(starts):
        used = functools.reduce(int.__or__, (taken[row] for row in rows[start:end]))
        first_free = ~used & (used + 1)
        for row in rows[start:end]:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)
