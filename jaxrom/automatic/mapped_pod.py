"""The POD of snapshots that lie in files, and are too many to copy into memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int, PyTree

from jaxrom.basis import Basis, pod
from jaxrom.basis.blockwise import SnapshotMatrix, leading_modes
from jaxrom.basis.decompose import numerical_rank, round_off
from jaxrom.basis.weights import read_weights
from jaxrom.core.chunks import spans
from jaxrom.core.trees import index_leaves


def mapped_pod(
    states: Sequence[PyTree],
    times: Sequence[Int[np.ndarray, " kept"]],
    weights: Any,
    energy: float | None,
    rank: int,
) -> Basis:
    """About the mean of these times of these runs. With an `energy`, `rank` is only a cap."""
    snapshots = SnapshotMatrix(states, times)
    size, metric = snapshots.layout.size, read_weights(weights, snapshots.layout)

    def chunks() -> Iterator[PyTree]:
        for ys, own in zip(states, times, strict=True):
            yield from (index_leaves(ys, own[span]) for span in spans(len(own), size))

    if np.ndim(metric) == 2:  # It couples the columns, so they cannot be read a few at a time.
        limits: Any = {"rank": rank} if energy is None else {"energy": energy, "max_rank": rank}
        return pod(chunks(), center=True, weights=weights, **limits)
    center, diagonal = snapshots.mean(), np.ones(size) if metric is None else metric
    found = leading_modes(lambda x: snapshots.columns(x) - center[x], diagonal, energy or 1.0, rank)
    noise = round_off(index_leaves(states[0], slice(1)), len(snapshots))
    offset = float(np.sqrt(len(snapshots) * diagonal @ abs(center) ** 2))
    count = max(numerical_rank(found.singular_values, noise, offset), 1)
    return found._replace(modes=found.modes[:count]).as_basis(snapshots, center, metric)
