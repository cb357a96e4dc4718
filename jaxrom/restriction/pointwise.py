"""Rules for operations that work entry by entry, or along a few short axes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.restriction.entries import Ids, coordinates, everything, flat_ids, layout, varying_axes
from jaxrom.restriction.local import Local, Need, Rule
from jaxrom.restriction.moves import origins
from jaxrom.tracing.graph import Level, Operation
from jaxrom.tracing.primitives import ELEMENTWISE


def elementwise(op: Operation, need: Need) -> Local | None:
    return entry_by_entry(op, layout(need.ids[0], op.outputs[0].shape))


def entry_by_entry(op: Operation, ids: Ids) -> Local | None:
    shape = op.outputs[0].shape
    if any(len(node.shape) not in (0, len(shape)) for node in op.inputs):
        return None

    def entries(own: tuple[int, ...]) -> np.ndarray:
        if own == shape:
            return ids
        axes = [x * (size > 1) for x, size in zip(coordinates(ids, shape), own, strict=False)]
        return flat_ids(axes, own, ids)

    return Local([(node, entries(node.shape)) for node in op.inputs], op.apply, [ids])


def along_axis(op: Operation, need: Need) -> Local | None:
    """A cumulative sum or a sort: each line that is touched is computed whole."""
    key = "dimension" if op.name == "sort" else "axis"
    shape, axis, apply = op.inputs[0].shape, op.params[key], op.apply
    if any(need.is_global(node, shape[axis]) for node in op.inputs):
        return None
    stride, touched = math.prod(shape[axis + 1 :]), np.concatenate(need.ids)
    starts = np.unique(touched - touched // stride % shape[axis] * stride)
    ids = np.add.outer(stride * np.arange(shape[axis]), layout(starts, shape))
    operands = [(node, ids) for node in op.inputs]
    return Local(operands, lambda *xs: apply(*xs, **{key: 0}), [ids] * len(op.outputs))


def lookup(op: Operation, need: Need) -> Local | None:
    """A gather of single entries at computed indices, as in `jnp.interp`: the table stays whole."""
    (table, indices), (ids,) = op.inputs, need.ids
    if (function := single_entries(op)) is None:
        return None
    if table.level >= Level.TIME and need.is_global(table, table.size):
        return None
    depth = indices.shape[-1]
    places = np.add.outer(depth * ids, np.arange(depth))
    return Local([(table, everything(table.shape)), (indices, places)], function, [ids])


def single_entries(op: Operation) -> Callable[[Any, Any], list[Any]] | None:
    """A gather as a function of the table and a list of indices, if it takes single entries."""
    numbers, shape, apply = op.params["dimension_numbers"], op.inputs[0].shape, op.apply
    if set(op.params["slice_sizes"]) != {1} or numbers.operand_batching_dims:
        return None
    flat = jax.lax.GatherDimensionNumbers((), tuple(range(len(shape))), numbers.start_index_map)
    return lambda table, indices: apply(table.reshape(shape), indices, dimension_numbers=flat)


def join(op: Operation, need: Need) -> Local:
    """A move that takes entries from several arrays. They are stored array by array."""
    (node,) = op.outputs
    ids = layout(need.ids[0], node.shape)
    axes = {axis for _, mask, _ in origins(node, ids) for axis in varying_axes(mask)}
    ids, axis = (ids, axes.pop()) if len(axes) == 1 else (ids.ravel(), 0)
    operands, stored = [], []
    for operand, mask, inner in origins(node, ids):
        line = mask[tuple(slice(None) if other == axis else 0 for other in range(ids.ndim))]
        operands.append((operand, inner.compress(line, axis)))
        stored.append(ids.compress(line, axis))

    def concatenate(*parts: Any) -> list[Any]:
        return [jnp.concatenate(parts, axis)]

    return Local(operands, concatenate, [np.concatenate(stored, axis)])


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, elementwise),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort"], along_axis),
    "gather": lookup,
}
