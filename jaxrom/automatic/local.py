"""Which local bases would hold the data, judged in the large basis's coordinates alone."""

import numpy as np

from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.policy import Policy
from jaxrom.spaces import LocalBases
from jaxrom.spaces.clusters import squared_distances
from jaxrom.spaces.local_bases import local_from_coordinates
from jaxrom.validation.outputs import Reference
from jaxrom.validation.projected import Path, ProjectedRun

_RANKS = (6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48, 56, 64, 80, 96)


def count_bases(data: TrainingData, policy: Policy) -> int:
    snapshots = len(_fitted_coordinates(data, 1))
    return int(np.clip(snapshots // policy.snapshots_per_basis, 2, policy.most_bases))


def local_bases(data: TrainingData, span: int, count: int, rank: int) -> LocalBases:
    """`count` bases of `rank` modes each, inside the leading `span` modes."""
    zs = _fitted_coordinates(data, span)
    return local_from_coordinates(data.basis.truncate(span), zs, rank, count)


def local_projection_errors(data: TrainingData, span: int, count: int) -> dict[int, float]:
    """That of the worst run and variable, at some ranks of each basis."""
    ranks = [rank for rank in _RANKS if rank <= span // 2]
    widest = local_bases(data, span, count, ranks[-1])
    centers, origins, frames = map(np.asarray, (widest.centers, widest.origins, widest.frames))

    def errors(run: ProjectedRun, reference: Reference) -> list[float]:
        zs = run.coordinates[:, :span]
        nearest = squared_distances(zs, centers).argmin(axis=1)
        projections = np.zeros((len(ranks), *zs.shape), zs.dtype)
        for number, (origin, frame) in enumerate(zip(origins, frames, strict=True)):
            inner = (zs[nearest == number] - origin) @ frame.conj().T
            projections[:, nearest == number] = [origin + inner[:, :r] @ frame[:r] for r in ranks]
        return [reference.errors(path).max() for path in projections]

    worst = np.max(list(map(errors, data.runs, data.references)), axis=0)
    return dict(zip(ranks, worst.tolist(), strict=True))


def _fitted_coordinates(data: TrainingData, span: int) -> Path:
    fitted = [run for run in data.runs if not run.held_out]
    return np.concatenate([run.coordinates[run.times, :span] for run in fitted])
