"""Operations that only move data: for each entry of the output, which operand's entry it is."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrom.restriction.entries import Ids, coordinates, flat_ids
from jaxrom.tracing.graph import Node, Operation

# For each wanted entry: the number of its operand, and its flat index there.
Origin = tuple[Any, Ids]

# For operations that take indices, which of their operands hold the data.
_INDEXED = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


def is_move(op: Operation | None) -> bool:
    if op is not None and op.kind in _INDEXED:
        return all(x.is_constant for i, x in enumerate(op.inputs) if i not in _INDEXED[op.name])
    return op is not None and op.kind in _MAPS


def origins(node: Node, ids: Ids) -> list[tuple[Node, np.ndarray, Ids]]:
    """One step back through a move: each operand used, a mask of its entries, and their ids."""
    op = node.operation
    assert op is not None
    operands = op.inputs
    if op.name == "gather":
        operands, (which, inner) = _gather(op, ids)
    elif op.name in _INDEXED:
        operands, (which, inner) = _run_on_ids(op, ids)
    else:
        which, inner = _MAPS[op.name](op, op.outputs.index(node), ids, coordinates(ids, node.shape))
    which = np.broadcast_to(which, ids.shape)
    return [(operands[number], which == number, inner) for number in np.unique(which)]


def follow(node: Node, ids: Ids) -> tuple[Node, Ids]:
    """Go back through moves for as long as all the entries come from one array."""
    while is_move(node.operation):
        first, *others = origins(node, ids)
        if not others:
            node, ids = first[0], first[2]
            continue
        # A roll joins two slices of one array, and so needs no joining at all.
        found, joined = set(), np.empty(ids.shape, np.int64)
        for operand, mask, inner in (first, *others):
            source, joined[mask] = follow(operand, inner[mask])
            found.add(source)
            if len(found) > 1:
                return node, ids
        node, ids = found.pop(), joined
    return node, ids


def _gather(op: Operation, ids: Ids) -> tuple[list[Node], Origin]:
    """A slice that starts out of range is moved into range, or is filled with a second operand."""
    (table, indices), params = op.inputs, op.params
    numbers, axes = params["dimension_numbers"], coordinates(ids, op.outputs[0].shape)
    batch = [x for axis, x in enumerate(axes) if axis not in numbers.offset_dims]
    offsets = (axes[axis] for axis in numbers.offset_dims)
    starts = np.asarray(indices.value())[tuple(batch)].astype(np.int64)
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    places, outside = [], np.zeros(ids.shape, bool)
    for axis, size in enumerate(table.shape):
        place: Any = 0
        if axis in paired:
            place = batch[paired[axis]]
        elif axis not in numbers.collapsed_slice_dims:
            place = next(offsets)
        if axis in numbers.start_index_map:
            start = starts[..., numbers.start_index_map.index(axis)]
            clipped = np.clip(start, 0, size - params["slice_sizes"][axis])
            place, outside = place + clipped, outside | (clipped != start)
        places.append(place)
    inner = flat_ids(places, table.shape, ids)
    if params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return [table], (0, inner)
    fill = Node.constant(params["fill_value"], table.dtype)
    return [table, fill], (outside.astype(int), np.where(outside, 0, inner))


def _run_on_ids(op: Operation, ids: Ids) -> tuple[list[Node], Origin]:
    """Let JAX itself move an array of ids, so that its rules for clipping and dropping hold."""
    operands = [op.inputs[number] for number in _INDEXED[op.name]]
    starts = np.cumsum([0, *(node.size for node in operands)])
    if op.cache is None:
        values = [x.value() if x.is_constant and x not in operands else None for x in op.inputs]
        for number, node, start in zip(_INDEXED[op.name], operands, starts, strict=False):
            values[number] = np.arange(start, start + node.size, dtype=np.int32).reshape(node.shape)
        op.cache = np.asarray(op.apply(*values)[0]).ravel()
    moved = op.cache[ids]
    which = np.searchsorted(starts, moved, side="right") - 1
    return operands, (which, moved - starts[which])


def _from_first(rule: Callable[..., list[Any]]) -> Callable[..., Origin]:
    """A map for one operand, from a rule `(params, operand's shape, output number, axes)`."""

    def origin(op: Operation, output: int, ids: Ids, axes: list[Ids]) -> Origin:
        shape = op.inputs[0].shape
        return 0, flat_ids(rule(op.params, shape, output, axes), shape, ids)

    return origin


@_from_first
def _slice(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    strides = params["strides"] or (1,) * len(shape)
    return [s + x * k for x, s, k in zip(axes, params["start_indices"], strides, strict=True)]


@_from_first
def _broadcast(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    kept = zip(params["broadcast_dimensions"], shape, strict=True)
    return [axes[axis] if size > 1 else 0 for axis, size in kept]


@_from_first
def _transpose(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    return [axes[axis] for axis in np.argsort(params["permutation"])]


@_from_first
def _reverse(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    return [shape[i] - 1 - x if i in params["dimensions"] else x for i, x in enumerate(axes)]


@_from_first
def _tile(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    return [x % size for x, size in zip(axes, shape, strict=True)]


@_from_first
def _split(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    offset = sum(params["sizes"][:output])
    return [x + offset if i == params["axis"] else x for i, x in enumerate(axes)]


@_from_first
def _unstack(params: Any, shape: Any, output: int, axes: list[Ids]) -> list[Any]:
    return [*axes[: params["axis"]], output, *axes[params["axis"] :]]


def _reshape(op: Operation, output: int, ids: Ids, axes: list[Ids]) -> Origin:
    order, shape = op.params.get("dimensions"), op.inputs[0].shape
    if op.name == "squeeze" or order is None:
        return 0, ids
    permuted = coordinates(ids, tuple(shape[axis] for axis in order))
    return 0, flat_ids([permuted[axis] for axis in np.argsort(order)], shape, ids)


def _stack(op: Operation, output: int, ids: Ids, axes: list[Ids]) -> Origin:
    which = axes.pop(op.params["axis"])
    return which, flat_ids(axes, op.inputs[0].shape, ids)


def _concatenate(op: Operation, output: int, ids: Ids, axes: list[Ids]) -> Origin:
    axis = op.params["dimension"]
    sizes = np.array([node.shape[axis] for node in op.inputs])
    which = np.searchsorted(sizes.cumsum(), axes[axis], side="right")
    axes[axis] = axes[axis] - (sizes.cumsum() - sizes)[which]
    shape: Any = list(op.inputs[0].shape)
    shape[axis] = sizes[which]
    return which, flat_ids(axes, shape, ids)


def _pad(op: Operation, output: int, ids: Ids, axes: list[Ids]) -> Origin:
    shape, inside = op.inputs[0].shape, np.ones(ids.shape, bool)
    for axis, (low, _, gap) in enumerate(op.params["padding_config"]):
        axes[axis], between = np.divmod(axes[axis] - low, gap + 1)
        inside &= (between == 0) & (axes[axis] >= 0) & (axes[axis] < shape[axis])
    return np.where(inside, 0, 1), np.where(inside, flat_ids(axes, shape, ids), 0)


# These are worked out on the wanted entries alone, so their cost does not grow with N.
_MAPS: dict[str, Callable[..., Origin]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
