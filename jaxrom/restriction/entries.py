"""Sets of an array's entries, named by their flat indices, and how their values are stored."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrom.tracing.graph import Shape

# Flat indices into some array. The values of those entries are held in an array of the same shape.
Ids = Int[np.ndarray, "..."]


def coordinates(ids: Ids, shape: Shape) -> list[Ids]:
    axes = np.unravel_index(ids.ravel(), shape) if shape else ()
    return [axis.reshape(ids.shape) for axis in axes]


def flat_ids(axes: Sequence[Any], shape: Shape, like: Ids) -> Ids:
    """The inverse of `coordinates`, broadcast against `like`."""
    ids = np.zeros((), np.int64)
    for coordinate, size in zip(axes, shape, strict=True):
        ids = ids * size + coordinate
    return np.broadcast_to(ids, np.broadcast_shapes(ids.shape, like.shape))


def everything(shape: Shape) -> Ids:
    return np.arange(math.prod(shape)).reshape(shape or (1,))


def layout(ids: Ids, shape: Shape) -> Ids:
    """Arrange sorted, distinct entries so that as many of the array's axes as can be stay dense.

    An axis stays dense if the same part of it is needed everywhere, as with a cell's variables or
    nodes. The other axes merge into one of scattered points. The longest comes last, to vectorise.
    """
    if ids.size == 0:
        return ids
    factors, rest = [], ids
    for axis in range(len(shape)):
        stride = math.prod(shape[axis + 1 :])
        along = rest // stride % shape[axis] * stride
        offsets = np.unique(along)
        others = rest[along == offsets[0]] - offsets[0]
        if offsets.size * others.size == rest.size and np.array_equal(
            np.sort(np.add.outer(offsets, others), axis=None), rest
        ):
            factors.append(offsets)
            rest = others
    factors.append(rest)
    factors.append(factors.pop(max(reversed(range(len(factors))), key=lambda i: factors[i].size)))
    product = sum(np.ix_(*factors))
    return np.reshape(product, [f.size for f in factors if f.size > 1] or [1])


def varying_axes(array: np.ndarray) -> list[int]:
    return [axis for axis in range(array.ndim) if (array != array.take([0], axis)).any()]


def squeeze_repeats(array: np.ndarray) -> np.ndarray:
    """Cut each axis along which nothing changes to length 1; broadcasting restores it."""
    for axis in range(array.ndim):
        if array.shape[axis] > 1 and (array == (first := array.take([0], axis))).all():
            array = first
    return array


class Picker(NamedTuple):
    function: Callable[[Array], Array]
    gathers: bool  # False where slices suffice.

    def __call__(self, values: Array, /) -> Array:
        return self.function(values)


def picker(stored: Ids, wanted: Ids) -> Picker:
    """A function from the values of `stored` to those of `wanted`, which are among them.

    It gathers only along the axes that need it, and slices or leaves the others.
    """
    if np.array_equal(stored, wanted):
        return Picker(lambda values: values, gathers=False)
    order = np.argsort(stored, axis=None)
    places = order[np.searchsorted(stored.ravel()[order], wanted)]
    axes = coordinates(places, stored.shape)

    # Group the stored axes whose coordinates vary along a common wanted axis.
    groups: list[tuple[list[int], list[int]]] = []
    for axis, coordinate in enumerate(axes):
        sources, targets = [axis], varying_axes(coordinate)
        for group in [group for group in groups if set(group[1]) & set(targets)]:
            groups.remove(group)
            sources, targets = sorted(sources + group[0]), sorted({*targets, *group[1]})
        groups.append((sources, targets))

    picks = []
    for sources, targets in groups:
        sizes = tuple(stored.shape[axis] for axis in sources)
        index = flat_ids([axes[axis] for axis in sources], sizes, places)
        along = tuple(slice(None) if axis in targets else 0 for axis in range(wanted.ndim))
        picks.append((math.prod(sizes), np.ravel(index[along])))
    source_order = [axis for sources, _ in groups for axis in sources]
    target_order = [axis for _, targets in groups for axis in targets]
    final_shape = [size if axis in target_order else 1 for axis, size in enumerate(wanted.shape)]

    def pick(values: Array) -> Array:
        values = values.transpose(source_order).reshape([size for size, _ in picks])
        # The longest axis first, so that requests for the same points share one gather.
        for axis in sorted(range(len(picks)), key=lambda axis: -picks[axis][0]):
            values = take_known(values, picks[axis][1], axis)
        values = values.reshape([wanted.shape[axis] for axis in target_order])
        return values.transpose(np.argsort(target_order).tolist()).reshape(final_shape)

    return Picker(pick, gathers=not all(_is_slice(index) for _, index in picks))


def take_known(values: Array, index: Ids, axis: int = 0) -> Array:
    """`jnp.take` for known indices: a slice where they allow it, and otherwise unchecked."""
    if _is_slice(index):
        start = int(index[0]) if index.size else 0
        return jax.lax.slice_in_dim(values, start, start + index.size, axis=axis)
    where = (slice(None),) * axis + (index.astype(np.int32),)
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _is_slice(index: Ids) -> bool:
    return index.ndim == 1 and bool((np.diff(index) == 1).all())
