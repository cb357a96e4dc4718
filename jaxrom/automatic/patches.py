"""Which local bases would hold the data, judged in the large basis's coordinates alone."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxrom.automatic.evidence import Evidence
from jaxrom.automatic.targets import Path, Target
from jaxrom.spaces import LocalBases
from jaxrom.spaces.clusters import squared_distances
from jaxrom.spaces.local_bases import local_from_coordinates

_RANKS = (6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 56, 64, 80, 96)
_SNAPSHOTS_PER_BASIS, _MOST_BASES = 32, 16


@dataclasses.dataclass(frozen=True)
class Patches:
    """Local bases inside the leading `span` modes of the evidence's basis."""

    evidence: Evidence
    span: int

    @property
    def count(self) -> int:
        """More bases need fewer modes each, but cost more to sample, and generalise worse."""
        return int(np.clip(len(self._fitted) // _SNAPSHOTS_PER_BASIS, 2, _MOST_BASES))

    def space(self, rank: int) -> LocalBases:
        basis = self.evidence.basis.truncate(self.span)
        return local_from_coordinates(basis, self._fitted, rank, self.count)

    def ranks_from(self, error: float) -> list[int]:
        """The ranks to try, from the least whose projection error is that, or near the best."""
        enough = self._floors <= max(error, 1.1 * self._floors.min())
        return self._ranks[int(np.argmax(enough)) :]

    @property
    def least_error(self) -> float:
        return float(self._floors.min())

    @property
    def _ranks(self) -> list[int]:
        return [rank for rank in _RANKS if rank <= self.span // 2]

    @functools.cached_property
    def _fitted(self) -> Path:
        fitted = [x for x in self.evidence.targets if not x.held_out]
        return np.concatenate([x.coordinates[x.case.times, : self.span] for x in fitted])

    @functools.cached_property
    def _floors(self) -> Float[np.ndarray, " ranks"]:
        """The projection error of the worst run and variable, at each rank."""
        widest = self.space(self._ranks[-1])
        centers, origins, frames = map(np.asarray, (widest.centers, widest.origins, widest.frames))

        def errors(target: Target) -> list[float]:
            zs = target.coordinates[:, : self.span]
            nearest = squared_distances(zs, centers).argmin(axis=1)
            origin, frame = origins[nearest], frames[nearest]
            inner = np.einsum("trk,tk->tr", frame.conj(), zs - origin)
            paths = (np.einsum("tr,trk->tk", inner[:, :r], frame[:, :r]) for r in self._ranks)
            return [target.errors(origin + path).max() for path in paths]

        return np.max(list(map(errors, self.evidence.targets)), axis=0)
