"""Rules for operations in which each entry combines a few terms.

Reductions, products, convolutions and scatters all become one form: a table with a row for each
term and a column for each needed entry. Rows are added one by one, which XLA fuses and vectorises.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.restriction.entries import Ids, coordinates, flat_ids, layout, squeeze_repeats
from jaxrom.restriction.local import Local, Need, Rule
from jaxrom.runtime.placement import in_double_precision
from jaxrom.tracing.graph import Node, Operation, Shape
from jaxrom.tracing.primitives import with_explicit_modes

_UNROLLED_TERMS = 16
_LARGEST_TABLE = 30_000_000
_COMBINERS: dict[str, Any] = {
    "sum": (jnp.add, jnp.sum),
    "prod": (jnp.multiply, jnp.prod),
    "max": (jnp.maximum, jnp.max),
    "min": (jnp.minimum, jnp.min),
}


def reduction(op: Operation, need: Need) -> Local | None:
    (operand,), reduced, apply = op.inputs, list(op.params["axes"]), op.apply
    sizes = tuple(operand.shape[axis] for axis in reduced)
    if need.is_global(operand, math.prod(sizes)) or not operand.size:
        return None
    ids = layout(need.ids[0], op.outputs[0].shape)
    kept = [axis for axis in range(len(operand.shape)) if axis not in reduced]
    axes = _terms(sizes, ids) + coordinates(ids, op.outputs[0].shape)
    table = _entries(operand, reduced + kept, axes, ids[None])
    if op.name == "reduce_sum":
        return _combined(op, need, "sum", [(operand, table)], ids)
    return Local([(operand, table)], lambda terms: apply(terms, axes=(0,)), [ids])


def product(op: Operation, need: Need) -> Local | None:
    summed, batched = op.params["dimension_numbers"]
    sizes = tuple(op.inputs[0].shape[axis] for axis in summed[0])
    ids, count = layout(need.ids[0], op.outputs[0].shape), math.prod(sizes)
    if not 0 < count * ids.size <= _LARGEST_TABLE:
        return None
    terms, axes = _terms(sizes, ids), coordinates(ids, op.outputs[0].shape)
    batch, free, factors = axes[: len(batched[0])], axes[len(batched[0]) :], []
    for operand, own_summed, own_batched in zip(op.inputs, summed, batched, strict=True):
        named = [*own_summed, *own_batched]
        own_free = [axis for axis in range(len(operand.shape)) if axis not in named]
        own, free = free[: len(own_free)], free[len(own_free) :]
        factors.append(
            (operand, _entries(operand, named + own_free, terms + batch + own, ids[None]))
        )
    return _combined(op, need, "sum", factors, ids)


def convolution(op: Operation, need: Need) -> Local | None:
    (field, kernel), params, shape = op.inputs, op.params, op.outputs[0].shape
    field_axes, kernel_axes, output_axes = params["dimension_numbers"]
    ids = layout(need.ids[0], shape)
    sizes = tuple(kernel.shape[axis] for axis in kernel_axes[1:])
    if params["batch_group_count"] != 1 or math.prod(sizes) * ids.size > _LARGEST_TABLE:
        return None
    batch, feature, *places = (coordinates(ids, shape)[axis] for axis in output_axes)
    channel, *taps = _terms(sizes, ids)
    group = feature // (shape[output_axes[1]] // params["feature_group_count"])
    spacing = [params[key] for key in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")]
    places, inside = _window(places, taps, [field.shape[i] for i in field_axes[2:]], *spacing)
    factors = [
        (
            field,
            _entries(field, field_axes, [batch, group * sizes[0] + channel, *places], ids[None]),
        ),
        (kernel, _entries(kernel, kernel_axes, [feature, channel, *taps], ids[None])),
    ]
    return _combined(op, need, "sum", factors, ids, inside)


def moving_window(op: Operation, need: Need) -> Local | None:
    (field,), params, shape = op.inputs, op.params, op.outputs[0].shape
    ids, sizes = layout(need.ids[0], shape), params["window_dimensions"]
    if need.is_global(field, math.prod(sizes)):
        return None
    keys = "window_strides", "padding", "base_dilation", "window_dilation"
    spacing = [params[key] for key in keys]
    places, inside = _window(coordinates(ids, shape), _terms(sizes, ids), field.shape, *spacing)
    table = flat_ids(places, field.shape, ids[None])
    return _combined(op, need, op.name.rpartition("_")[2], [(field, table)], ids, inside)


def scatter(op: Operation, need: Need) -> Local | None:
    """`.at[].add` and its kin, and so `segment_sum`, at known indices."""
    base, indices, updates = op.inputs
    if not indices.is_constant:
        return None
    ids, targets = layout(need.ids[0], base.shape), _targets(op)
    landing = np.flatnonzero(np.isin(targets, need.ids[0]))
    if landing.size == 0:
        return Local([(base, ids)], lambda base: [base], [ids])
    landing = landing[np.argsort(targets[landing], kind="stable")]
    first, last = (np.searchsorted(targets[landing], ids, side) for side in ("left", "right"))  # type: ignore[call-overload]
    count = int((last - first).max())
    if count * ids.size > _LARGEST_TABLE:
        return None
    places = first + _terms((count,), ids)[0]
    table = landing[np.minimum(places, landing.size - 1)]
    how = {"add": "sum", "sub": "sum", "mul": "prod"}.get(op.name[-3:], op.name[-3:])
    terms = _combined(op, need, how, [(updates, table)], ids, places < last)
    if terms is None:
        return None
    merge, total = jnp.subtract if op.name.endswith("sub") else _COMBINERS[how][0], terms.function
    return Local([(base, ids), *terms.operands], lambda x, y: [merge(x, *total(y))], [ids])


def _targets(op: Operation) -> Ids:
    """Where each update lands, or −1 if it is dropped. Transposed, a scatter gathers those ids."""
    base, indices, updates = op.inputs
    if op.cache is None:
        params = with_explicit_modes(op.equation).params
        options = base.shape, updates.shape, params["dimension_numbers"], params["mode"]
        places = np.asarray(indices.value())
        with in_double_precision():
            op.cache = np.asarray(_gather_ids(places, *options), np.int64).ravel() - 1
    return op.cache


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _gather_ids(indices: Any, base: Shape, updates: Shape, numbers: Any, mode: Any) -> Any:
    def add(values: Any) -> Any:
        return jax.lax.scatter_add(jnp.zeros(base), indices, values, numbers, mode=mode)

    ids = jnp.arange(1.0, math.prod(base) + 1).reshape(base)
    return jax.linear_transpose(add, jnp.zeros(updates))(ids)[0]


def _terms(sizes: Shape, ids: Ids) -> list[Ids]:
    """The coordinates of every term, down a new first axis."""
    return coordinates(np.arange(math.prod(sizes)).reshape(-1, *[1] * ids.ndim), tuple(sizes))


def _entries(node: Node, order: Sequence[int], axes: Sequence[Ids], like: Ids) -> Ids:
    """Flat ids, where `axes[i]` is the coordinate along the node's axis `order[i]`."""
    return flat_ids([axes[i] for i in np.argsort(order)], node.shape, like)


def _window(places: Any, taps: Any, sizes: Any, *spacing: Any) -> tuple[list[Ids], Any]:
    """The field's coordinates under each tap of a window, and which of them are not padding."""
    axes, inside = [], True
    for place, tap, size, stride, (low, _), field_gap, tap_gap in zip(
        places, taps, sizes, *spacing, strict=True
    ):
        axis, between = np.divmod(place * stride + tap * tap_gap - low, field_gap)
        inside = inside & (between == 0) & (axis >= 0) & (axis < size)
        axes.append(np.clip(axis, 0, size - 1))
    return axes, inside


def _combined(
    op: Operation,
    need: Need,
    how: str,
    factors: list[tuple[Node, Ids]],
    ids: Ids,
    present: Any = True,
) -> Local | None:
    """Combine, down the tables' first axis, the products of the factors that are `present`."""
    dtype, tables = op.outputs[0].dtype, [table for _, table in factors]
    present = np.broadcast_to(present, tables[0].shape)
    nonzero = present
    for node, table in factors:
        if node.is_constant and len(factors) > 1:
            nonzero = nonzero & (np.asarray(node.value()).ravel()[table] != 0)
    if any(need.is_global(node, nonzero.sum(axis=0).max()) for node, _ in factors):
        return None
    # Zeros of a known kernel or matrix are no dependence. A short table loses only whole rows,
    # since closing other gaps would spoil its dense axes.
    if len(present) > _UNROLLED_TERMS:
        rows = np.argsort(~nonzero, axis=0, kind="stable")[: max(nonzero.sum(axis=0).max(), 1)]
        present, *tables = (np.take_along_axis(x, rows, axis=0) for x in (nonzero, *tables))
    elif nonzero.any():
        rows = nonzero.reshape(len(nonzero), -1).any(axis=1)
        present, *tables = (x[rows] for x in (present, *tables))
    operands = [
        (node, _fill(table, present)) for (node, _), table in zip(factors, tables, strict=True)
    ]
    return Local(operands, _combiner(how, dtype, squeeze_repeats(present)), [ids])


def _fill(table: Ids, present: np.ndarray) -> Ids:
    """Point absent terms at entries that are needed anyway, from the same line where possible."""
    if present.all() or not present.any():
        return table
    nearby = np.take_along_axis(table, present.argmax(axis=-1, keepdims=True), axis=-1)
    nearby = np.where(present.any(axis=-1, keepdims=True), nearby, table[present][0])
    return np.where(present, table, nearby)


def _combiner(how: str, dtype: Any, present: np.ndarray) -> Callable[..., list[Any]]:
    pairwise, at_once = _COMBINERS[how]
    neutral: Any = {"sum": 0, "prod": 1}.get(how, how == "min")
    if how in ("min", "max") and dtype != np.bool_:
        integers = jnp.issubdtype(dtype, jnp.integer)
        low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if integers else (-np.inf, np.inf)
        neutral = high if how == "min" else low

    def combine(*factors: Any) -> list[Any]:
        terms = functools.reduce(jnp.multiply, [factor.astype(dtype) for factor in factors])
        if not present.all():
            terms = jnp.where(present, terms, np.array(neutral, dtype))
        # Pairwise maxima would share a derivative among three ties unevenly.
        if len(terms) > _UNROLLED_TERMS or how != "sum":
            return [at_once(terms, axis=0).astype(dtype)]
        return [functools.reduce(pairwise, jnp.unstack(terms))]

    return combine


RULES: dict[str, Rule] = {
    **{f"reduce_{how}": reduction for how in (*_COMBINERS, "and", "or", "xor")},
    **{f"reduce_window_{how}": moving_window for how in ("sum", "max", "min")},
    **{
        f"scatter{mark}{how}": scatter
        for mark in "-_"
        for how in ("add", "sub", "mul", "min", "max")
    },
    "argmax": reduction,
    "argmin": reduction,
    "conv_general_dilated": convolution,
    "dot_general": product,
}
