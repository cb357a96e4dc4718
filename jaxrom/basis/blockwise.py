"""The POD of runs that are read a few columns at a time.

Copies of all the snapshots would take longer than the products do, and several times their memory.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int, PyTree

from jaxrom.basis.basis import Basis, Block
from jaxrom.basis.layout import Layout
from jaxrom.basis.pod import pod
from jaxrom.basis.stream import READ_WHOLE
from jaxrom.basis.svd import reorthonormalize, spectrum_by_qr, spectrum_of_gram
from jaxrom.basis.tall import peaks
from jaxrom.basis.truncation import Truncation
from jaxrom.core.arrays import aligned_empty
from jaxrom.core.trees import construct
from jaxrom.runtime.threads import map_in_parallel

Columns = Int[np.ndarray, " columns"]
Matrix = Inexact[np.ndarray, "snapshots columns"]

# A block of this many numbers is small enough for the allocator to reuse its memory.
_BLOCK = 2**20
_PARTIAL_SUMS = 4


class SnapshotMatrix:
    """Some times of each of some runs, as the rows of one matrix that is never formed."""

    def __init__(self, runs: Sequence[PyTree], times: Sequence[Any] | None = None) -> None:
        runs = jax.device_get(list(runs))
        self.layout = Layout.of(runs[0], batch_axes=1)
        self._leaves = [[x.reshape(len(x), -1) for x in jax.tree.leaves(ys)] for ys in runs]
        self._times = times or [np.arange(len(leaves[0])) for leaves in self._leaves]
        self._starts = np.cumsum([0, *(leaf.shape[1] for leaf in self._leaves[0])])
        self.dtype = np.result_type(*(x.dtype for leaves in self._leaves for x in leaves))

    def __len__(self) -> int:
        return sum(map(len, self._times))

    def columns(self, columns: Columns) -> Matrix:
        """A copy, in double precision."""
        block = np.empty((len(self), len(columns)), np.result_type(self.dtype, float))
        owners = np.searchsorted(self._starts, columns, side="right") - 1
        for leaf in np.unique(owners):
            places = np.flatnonzero(owners == leaf)
            target, source = as_slice(places), as_slice(columns[places] - self._starts[leaf])
            first = 0
            for leaves, times in zip(self._leaves, self._times, strict=True):
                rows = as_slice(times)
                if not isinstance(rows, slice) and not isinstance(source, slice):
                    rows = rows[:, None]
                block[first : first + len(times), target] = leaves[leaf][rows, source]
                first += len(times)
        return block

    def mean(self) -> Inexact[np.ndarray, " n"]:
        blocks = in_blocks(self.layout.size, len(self))
        return np.concatenate(map_in_parallel(lambda x: self.columns(x).mean(axis=0), blocks))

    def states(self) -> PyTree:
        return self.layout.unflatten(self.columns(np.arange(self.layout.size)).astype(self.dtype))


class Modes(NamedTuple):
    """Orthonormal modes, the singular values that are known, and the norm of the others."""

    modes: Inexact[np.ndarray, "k n"]
    singular_values: Float[np.ndarray, " _"]
    tail_norm: float

    def as_basis(self, like: SnapshotMatrix, center: np.ndarray, weights: Any) -> Basis:
        real = np.finfo(like.dtype).dtype
        block = Block(
            modes=self.modes.astype(like.dtype, copy=False),  # type: ignore[arg-type]
            weights=None if weights is None else weights.astype(real),
            singular_values=self.singular_values.astype(real),  # type: ignore[arg-type]
            tail_norm=np.asarray(self.tail_norm, real),  # type: ignore[arg-type]
        )
        state = like.layout.unflatten(center.astype(like.dtype))
        return jax.device_put(construct(Basis, blocks=(block,), center=state, layout=like.layout))


def leading_modes(
    block_of: Callable[[Columns], Matrix],
    weights: Float[np.ndarray, " n"],
    energy: float,
    max_rank: int,
) -> Modes:
    """Of the matrix whose columns `block_of` gives, by its Gram matrix where that will do."""
    size, count, roots = len(weights), len(block_of(np.arange(1))), np.sqrt(weights)

    def gram_of(columns: Columns) -> Matrix:
        block = roots[columns] * block_of(columns)
        return block @ block.conj().T

    spectrum = None
    if count < size and count * size > _BLOCK:
        gram = sum_over_blocks(gram_of, size, count)
        spectrum = spectrum_of_gram(gram, Truncation(None, energy, "squares", max_rank))
    if spectrum is None and count < size and count * size > READ_WHOLE:
        blocks = (roots[columns] * block_of(columns) for columns in in_blocks(size, count))
        spectrum = spectrum_by_qr(blocks)
    if spectrum is None:
        whole = block_of(np.arange(size))
        if size == 1:  # A group of one entry is no slip of the user's, as `pod` would warn.
            norm = np.sqrt(weights)
            return Modes(1 / norm[None].astype(whole.dtype), norm * np.linalg.norm(whole), 0.0)
        (found,) = pod(whole, weights=weights, energy=energy, max_rank=max_rank).blocks
        return Modes(*jax.device_get((found.modes, found.singular_values, found.tail_norm)))
    values, left, tail_energy = spectrum
    most = min(max_rank, len(values))
    rank = Truncation(None, energy, "squares", most).count(values, tail_energy)
    mixing = left[:, :rank].conj().T / values[:rank, None]
    modes = aligned_empty((rank, size), left.dtype)

    def fill(columns: Columns) -> None:
        modes[:, as_slice(columns)] = roots[columns] * (mixing @ block_of(columns))

    map_in_parallel(fill, in_blocks(size, count))
    modes = reorthonormalize(modes, None)
    modes *= np.sign(peaks(modes)).conj()[:, None]
    modes /= roots
    return Modes(modes, values, float(np.sqrt(tail_energy)))


def modes_on(
    block_of: Callable[[Columns], Matrix],
    entries: Columns,
    weights: Float[np.ndarray, " n"],
    energy: float,
    max_rank: int,
) -> tuple[Inexact[np.ndarray, "k n"], Float[np.ndarray, " k"]]:
    """The modes of these entries alone, which are zero elsewhere, and their singular values."""
    if not any(block_of(entries[x]).any() for x in in_blocks(len(entries), 1024)):
        return np.zeros((0, len(weights))), np.zeros(0)
    own, values, _ = leading_modes(
        lambda x: block_of(entries[x]), weights[entries], energy, max_rank
    )
    modes = np.zeros((len(own), len(weights)), own.dtype)
    modes[:, entries] = own
    return modes, values[: len(own)]


def in_blocks(size: int, rows: int) -> Iterator[Columns]:
    width = max(_BLOCK // rows, 256)
    return (np.arange(first, min(first + width, size)) for first in range(0, size, width))


def sum_over_blocks(term: Callable[[Columns], np.ndarray], size: int, rows: int) -> Any:
    """In a fixed number of partial sums, so that the round-off does not follow the threads."""
    blocks = list(in_blocks(size, rows))
    parts = [blocks[first::_PARTIAL_SUMS] for first in range(min(_PARTIAL_SUMS, len(blocks)))]
    return sum(map_in_parallel(lambda part: sum(map(term, part)), parts))


def as_slice(indices: Int[np.ndarray, " _"]) -> np.ndarray | slice:
    """A slice copies nothing."""
    is_run = len(indices) > 0 and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if is_run else indices
