"""Snapshots that lie in files, read a few times at once. Those in memory are one chunk."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxrom.core.arrays import is_mapped
from jaxrom.core.foreign import from_other_library, without_mask
from jaxrom.core.scratch import scratch_array
from jaxrom.core.trees import index_leaves

# A chunk holds this many values. Large states come several at once all the same, up to the second
# number of values, since each chunk is multiplied by a whole basis.
CHUNK_VALUES, MOST_CHUNK_VALUES = 2**21, 2**23
_STATES_WANTED = 16
# A dataset of fewer bytes is read into memory.
MAPPED_FROM = 2**23


def lies_in_files(ys: PyTree) -> bool:
    return any(map(is_mapped, jax.tree.leaves(ys)))


def spans(count: int, size: int) -> list[slice]:
    """The chunks of `count` states of `size` entries each."""
    size = max(size, 1)
    length = max(CHUNK_VALUES // size, min(_STATES_WANTED, MOST_CHUNK_VALUES // size), 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def chunks_of(ys: PyTree) -> Iterator[tuple[slice, PyTree]]:
    """Consecutive times, each with their states."""
    leaves = jax.tree.leaves(ys)
    if not lies_in_files(ys):
        yield slice(0, len(leaves[0])), ys
        return
    for span in spans(len(leaves[0]), sum(math.prod(leaf.shape[1:]) for leaf in leaves)):
        yield span, index_leaves(ys, span)


def map_chunks(function: Callable[[slice, PyTree], PyTree], ys: PyTree) -> PyTree:
    """`function(times, states)` for all the times. It gives a small result for each one."""
    if not lies_in_files(ys):
        return function(slice(None), ys)
    # Waiting for each result keeps JAX from holding copies of many chunks in its queue.
    results = [jax.device_get(function(*chunk)) for chunk in chunks_of(ys)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def at_times(leaf: Any, times: Int[np.ndarray, " kept"]) -> np.ndarray:
    """`leaf[times]` on the host. What lies in a file stays in one."""
    if not is_mapped(leaf):
        return np.asarray(leaf)[times]
    if len(steps := np.unique(np.diff(times))) == 1 and steps[0] > 0:
        return leaf[times[0] : times[-1] + 1 : steps[0]]
    kept = scratch_array((len(times), *leaf.shape[1:]), leaf.dtype)
    for span in spans(len(times), math.prod(leaf.shape[1:])):
        kept[span] = leaf[times[span]]
    return kept


def as_mapped(leaf: Any) -> Any:
    """A large array that is still in a file, as a map of floats whose states are each in one piece.

    It is copied to a temporary file unless it is that already. A dataset's own file would not do,
    as a solver may write the next run over it. All else is returned as it is.
    """
    is_dataset = type(leaf).__module__.split(".")[0] in ("h5py", "netCDF4")
    if not (is_mapped(leaf) or (is_dataset and hasattr(leaf, "shape"))) or not leaf.shape:
        return leaf
    dtype = np.dtype(leaf.dtype)
    is_small = math.prod(leaf.shape) * dtype.itemsize < MAPPED_FROM
    if is_small or dtype.kind not in "biufc" or np.ma.isMaskedArray(leaf):
        return leaf
    if is_dataset:
        return _copy_of_dataset(leaf)
    if dtype == _as_floats(dtype) and leaf[:1].flags.c_contiguous:
        return leaf
    # In the order of the file, so that it is read once.
    axis, copy = np.argmax(np.abs(leaf.strides)), scratch_array(leaf.shape, _as_floats(dtype))
    source, target = np.moveaxis(leaf, axis, 0), np.moveaxis(copy, axis, 0)
    for span in spans(len(source), source[0].size):
        target[span] = source[span]
    return copy


def stacked_in_a_file(states: list[np.ndarray]) -> np.ndarray:
    dtype = _as_floats(np.result_type(*{state.dtype for state in states}))
    stack = scratch_array((len(states), *states[0].shape), dtype)
    for number, state in enumerate(states):
        stack[number] = state
    return stack


def _copy_of_dataset(dataset: Any) -> np.ndarray:
    """With 0 under its fill values, which must lie in the same places at all times."""
    first = from_other_library(dataset, span=slice(1))
    mask, copy = np.ma.getmaskarray(first), scratch_array(dataset.shape, _as_floats(first.dtype))
    # A compressed block is unpacked again for each read that touches it, so reads are long.
    length = max(MOST_CHUNK_VALUES // first.size, 1)
    for start in range(0, len(copy), length):
        chunk = from_other_library(dataset, span=slice(start, start + length))
        if mask.any() or np.ma.isMaskedArray(chunk):
            chunk = without_mask(np.ma.concatenate([first, chunk]), "ys", start - 1)[1:]
        copy[start : start + length] = chunk
    return copy


def _as_floats(dtype: np.dtype) -> np.dtype:
    return dtype.newbyteorder("=") if dtype.kind in "fc" else jax.dtypes.canonicalize_dtype(float)
