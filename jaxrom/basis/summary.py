"""A few rows that stand for many snapshots, and can take in more: the incremental SVD.

Rows B stand for centred snapshots X if XᴴX − BᴴB is positive semidefinite. With δ² its trace, any
projector P has ‖X − XP‖² ≤ ‖B − BP‖² + δ². Joining rows keeps this, and dropping singular values of
B adds their squares to δ². So B's leading modes are within δ² of the best squared error.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxrom.basis.svd import exact_svd
from jaxrom.basis.tall import SnapshotRows
from jaxrom.basis.truncation import Truncation
from jaxrom.basis.weights import HostWeights, split_diagonal
from jaxrom.core.arrays import gather

# The part of the error that `energy` allows which may be spent before the last snapshot is seen.
_EARLY_SHARE = 0.01


class CompressedSnapshots(NamedTuple):
    """One block of the snapshots, less `reference`."""

    rows: SnapshotRows
    reference: Inexact[np.ndarray, " n"] | None
    snapshots: int
    tail_energy: float = 0.0  # δ²

    @classmethod
    def of(cls, raw: SnapshotRows, center: Any) -> "CompressedSnapshots":
        """`center` is None, True for the mean, or this block of a reference state."""
        # Averaging differences leaves a variable that never changes exactly at zero.
        reference = gather(raw[0] + (raw - raw[0]).mean(axis=0)) if center is True else center
        return cls(raw if reference is None else raw - reference, reference, len(raw))

    def join(self, other: "CompressedSnapshots") -> "CompressedSnapshots":
        rows, reference = [self.rows, other.rows], self.reference
        snapshots = self.snapshots + other.snapshots
        if reference is not None and (shift := other.reference - reference).any():
            # Two means: one more row holds the scatter between them.
            rows.append(np.sqrt(self.snapshots * other.snapshots / snapshots) * shift[None])
            reference = reference + other.snapshots / snapshots * shift
        return CompressedSnapshots(
            np.concatenate(rows), reference, snapshots, self.tail_energy + other.tail_energy
        )

    def compress(self, weights: HostWeights, truncation: Truncation) -> "CompressedSnapshots":
        """Keep enough rows that the modes asked for come out nearly the best."""
        root, coupling = split_diagonal(weights)
        spectrum = exact_svd(self.rows if root is None else self.rows * root, coupling)
        values = spectrum.values
        count = working_rank(truncation)
        if truncation.energy is not None:
            tails = np.cumsum(values[::-1] ** 2)[::-1] + self.tail_energy
            count = np.sum(tails > _EARLY_SHARE * (1 - truncation.energy) * tails[0])
        count = min(count, np.sum(values > np.finfo(float).eps * values[0]))
        rows = spectrum.modes(count)
        rows *= values[:count, None] if root is None else values[:count, None] / root
        return self._replace(rows=rows, tail_energy=self.tail_energy + np.sum(values[count:] ** 2))


def working_rank(truncation: Truncation) -> int:
    """The rows kept between chunks for a given rank. It is also a good length for a chunk."""
    return 2 * (truncation.rank or 27) + 10


class Moments(NamedTuple):
    """Each entry's mean, and its Σ|x − mean|² as one row of a `CompressedSnapshots`."""

    summary: CompressedSnapshots

    @classmethod
    def of(cls, raw: SnapshotRows) -> "Moments":
        return cls._as_norms(CompressedSnapshots.of(raw, True))

    def join(self, other: "Moments") -> "Moments":
        return self._as_norms(self.summary.join(other.summary))

    def mean_square(self, about: Any) -> Float[np.ndarray, " n"]:
        """The mean of |x − about|², with `about` as `center` is in `CompressedSnapshots.of`."""
        (norms,), mean, count, _ = self.summary
        offset: Any = 0 if about is True else mean if about is None else mean - about
        return norms**2 / count + abs(offset) ** 2

    @classmethod
    def _as_norms(cls, summary: CompressedSnapshots) -> "Moments":
        norms = np.sqrt(gather((abs(summary.rows) ** 2).sum(axis=0)))
        return cls(summary._replace(rows=norms[None]))
