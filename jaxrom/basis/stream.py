"""Snapshots that come a chunk at a time: from an iterator, a memory map or an HDF5 dataset."""

import itertools
import math
import mmap
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.basis.layout import Layout
from jaxrom.basis.masks import mask_of, require_same_mask
from jaxrom.basis.snapshots import as_snapshots
from jaxrom.core.arrays import gather, is_mapped
from jaxrom.core.chunks import chunks_of
from jaxrom.core.foreign import mask_fills
from jaxrom.core.solution import as_runs, is_data
from jaxrom.core.trees import describe, index_leaves

# Files with no more values than this are read whole, and so decomposed exactly.
READ_WHOLE = 2**25


def is_stream(data: Any) -> bool:
    if isinstance(data, Iterator):
        return True
    if is_data(data):
        states = [run.ys for run in (data if isinstance(data, list | tuple) else [data])]
        return sum(leaf.size for leaf in jax.tree.leaves(states) if is_mapped(leaf)) > READ_WHOLE
    if isinstance(data, list):
        return False
    h5py = sys.modules.get("h5py")  # Whoever has a dataset has imported it.
    kinds = (np.memmap,) if h5py is None else (np.memmap, h5py.Dataset)
    files = [x for x in jax.tree.leaves(data) if isinstance(x, kinds) or is_mapped(x)]
    return sum(math.prod(file.shape) for file in files) > READ_WHOLE


class Stream:
    """Checked chunks of snapshots, on the host and with time first."""

    def __init__(self, data: Any, time_axis: int) -> None:
        self._runs = as_runs(data, "the snapshots") if is_data(data) else None
        self._data, self._time_axis = data, time_axis
        self.repeatable = not isinstance(data, Iterator)
        self.mask: PyTree | None = None
        chunks = self._read(1) if self.repeatable else self._checked(data)
        first = next(chunks, None)
        if first is None:
            raise ValueError("The iterator of snapshots is empty. If it was used up, make it anew.")
        self.first = jax.tree.map(np.copy, index_leaves(first, slice(1)))
        self._rest = itertools.chain(iter([first]), chunks)

    def chunks(self, length: int) -> Iterator[PyTree]:
        """All the snapshots, `length` at a time, however they came."""
        return self._read(length) if self.repeatable else self._regrouped(self._rest, length)

    def _regrouped(self, chunks: Iterator[PyTree], length: int) -> Iterator[PyTree]:
        pieces, held = [], 0
        for chunk in chunks:
            while count := min(_length(chunk), length - held):
                # A copy, because the iterator may fill the same buffer again.
                pieces.append(jax.tree.map(np.copy, index_leaves(chunk, slice(count))))
                chunk, held = index_leaves(chunk, slice(count, None)), held + count
                if held == length:
                    yield _join(pieces)
                    held = 0
        if pieces:
            yield _join(pieces)

    def _checked(self, chunks: Iterator[Any]) -> Iterator[PyTree]:
        layout = None
        for number, given in enumerate(chunks):
            name = f"chunk {number} of the snapshots"
            chunk = jax.tree.map(gather, as_snapshots(given, name, self._time_axis))
            layout = layout or Layout.of(chunk, batch_axes=1)
            if Layout.of(chunk, batch_axes=1) != layout or not any(layout.shapes):
                raise ValueError(
                    f"The states in {name} have shape {Layout.of(chunk, batch_axes=1)}, and those "
                    f"in the first {layout}. Each chunk must hold states of one model, with an "
                    "axis for time: yield a single state as y[None]."
                )
            self._note_mask(given, name, is_first=number == 0)
            yield chunk

    def _note_mask(self, chunk: Any, name: str, is_first: bool) -> None:
        mask = mask_of(chunk, self._time_axis)
        if is_first:
            self.mask = mask
        require_same_mask(mask, self.mask, name)

    def _read(self, length: int) -> Iterator[PyTree]:
        if self._runs is not None:
            chunks = (chunk for run in self._runs for _, chunk in chunks_of(run.ys))
            yield from self._regrouped(self._checked(chunks), length)
            return
        axis, files = self._time_axis, jax.tree.leaves(self._data)
        counts = {x.shape[axis] if -x.ndim <= axis < x.ndim else None for x in files}
        if len(counts) != 1 or (count := counts.pop()) is None:
            raise ValueError(
                f"The snapshots have shape {describe(self._data)}. Each array must hold the same "
                f"number of states along time_axis {axis}."
            )
        for start in range(0, count, length):
            span = slice(start, start + length)
            chunk = jax.tree.map(lambda file, span=span: _load(file, axis, span), self._data)
            self._note_mask(chunk, f"the snapshots from {start} on", is_first=start == 0)
            yield as_snapshots(chunk, "the snapshots", axis, first=start)


def _load(file: Any, axis: int, span: slice) -> np.ndarray:
    index = (slice(None),) * (axis % file.ndim) + (span,)
    if not isinstance(file, np.memmap):
        return mask_fills(file[index], getattr(file, "attrs", {}))
    chunk, mapping = np.array(file[index]), getattr(file, "_mmap", None)
    # Pages that were read count as the process's memory until they are given back. Those of a
    # copy-on-write map may hold changes, so they stay.
    if mapping is not None and file.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
    return chunk


def _length(chunk: PyTree) -> int:
    return len(jax.tree.leaves(chunk)[0])


def _join(pieces: list[PyTree]) -> PyTree:
    """Empties `pieces`."""
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
    pieces.clear()
    return joined
