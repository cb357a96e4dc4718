"""Rules for the operations that a restricted function is made of, on a table of entries.

They are few, since `restrict` has already turned products, convolutions and scatters into these.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrom.restriction import pointwise, sums
from jaxrom.restriction.entries import coordinates, everything, flat_ids
from jaxrom.restriction.local import Local
from jaxrom.restriction.moves import origins
from jaxrom.restriction.tables import Table, distinct, for_all, padded
from jaxrom.tracing.graph import Operation

# It takes the needed entries of each output. The tables that it returns keep members first, and its
# function takes and returns the values of one member.
StackedRule = Callable[[Operation, list[Table]], Local | None]


def elementwise(op: Operation, needs: list[Table]) -> Local | None:
    return pointwise.entry_by_entry(op, needs[0])


def reduction(op: Operation, needs: list[Table]) -> Local | None:
    (operand,), (ids,), apply = op.inputs, needs, op.apply
    reduced = list(op.params["axes"])
    kept = [axis for axis in range(len(operand.shape)) if axis not in reduced]
    sizes = tuple(operand.shape[axis] for axis in reduced)
    terms = coordinates(np.arange(math.prod(sizes))[:, None], sizes)
    axes = terms + coordinates(ids[:, None], op.outputs[0].shape)
    table = flat_ids([axes[i] for i in np.argsort(reduced + kept)], operand.shape, ids[:, None])
    return Local([(operand, table)], lambda terms: apply(terms, axes=(0,)), [ids])


def along_axis(op: Operation, needs: list[Table]) -> Local:
    """A cumulative sum or a sort: each line that is touched is computed whole."""
    key = "dimension" if op.name == "sort" else "axis"
    shape, axis, apply = op.inputs[0].shape, op.params[key], op.apply
    stride, touched = math.prod(shape[axis + 1 :]), np.hstack(needs)
    starts = distinct(touched - touched // stride % shape[axis] * stride)
    ids = starts[:, None] + stride * np.arange(shape[axis])[:, None]
    operands = [(node, ids) for node in op.inputs]
    return Local(operands, lambda *xs: apply(*xs, **{key: 0}), [ids] * len(op.outputs))


def lookup(op: Operation, needs: list[Table]) -> Local | None:
    """A gather of single entries at computed indices: the array that they point into is whole."""
    (source, indices), (ids,) = op.inputs, needs
    if (function := pointwise.single_entries(op)) is None:
        return None
    depth = indices.shape[-1]
    operands = [
        (source, for_all(everything(source.shape), len(ids))),
        (indices, np.add.outer(depth * ids, np.arange(depth))),
    ]
    return Local(operands, function, [ids])


def join(op: Operation, needs: list[Table]) -> Local:
    """A move that takes entries from several arrays. Each array's share is padded by itself."""
    (node,), (ids,) = op.outputs, needs
    operands, shares = [], []
    for operand, mask, inner in origins(node, ids):
        picked = padded([own[kept] for own, kept in zip(everything(ids.shape), mask, strict=True)])
        operands.append((operand, inner.ravel()[picked]))
        shares.append(ids.ravel()[picked])

    def concatenate(*parts: Any) -> list[Any]:
        return [jnp.concatenate(parts)]

    return Local(operands, concatenate, [np.hstack(shares)])


_COUNTERPARTS: dict[Any, StackedRule] = {
    pointwise.elementwise: elementwise,
    pointwise.along_axis: along_axis,
    pointwise.lookup: lookup,
    sums.reduction: reduction,
}
RULES: dict[str, StackedRule] = {
    name: _COUNTERPARTS[rule]
    for name, rule in (pointwise.RULES | sums.RULES).items()
    if rule in _COUNTERPARTS
}
