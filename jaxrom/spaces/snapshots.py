"""What every space is fitted to: the snapshots, in the coordinates of its large basis."""

from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxrom.basis import Basis
from jaxrom.basis.encoding import coordinates_of
from jaxrom.basis.snapshots import as_snapshots
from jaxrom.core.chunks import map_chunks
from jaxrom.core.inputs import positive_integer
from jaxrom.core.solution import as_runs, is_data, require_finite
from jaxrom.runtime.compile import under_transformation

Points = Inexact[np.ndarray, "m k"]


def encoded(basis: Basis, data: Any) -> Points:
    """In double precision, whatever the basis's is."""
    if under_transformation():
        raise TypeError("A space is fitted on the host, so build it outside jit, vmap and grad.")
    if not isinstance(basis, Basis):
        raise TypeError(
            f"A space lies inside a Basis, not {type(basis).__name__}. Make a large one first: "
            "jaxrom.pod(data, rank=200, center=True)."
        )
    if is_data(data):
        zs = np.concatenate([coordinates_of(basis, run) for run in as_runs(data)])
    else:
        states = as_snapshots(data, "the snapshots")
        zs = np.asarray(map_chunks(lambda _, ys: basis.encode(ys), states))
    require_finite(zs, "the data")
    return zs.astype(np.result_type(zs, float))


def read_rank(rank: Any, most: int, basis: Basis) -> int:
    rank = positive_integer(rank, "rank")
    if rank > most:
        raise ValueError(
            f"rank is {rank}, but inside a basis of {basis.rank} modes this space can have at most "
            f"{most}. Lower rank, or give pod more modes."
        )
    return rank


def leading_directions(points: Points, rank: int) -> Inexact[np.ndarray, "rank k"]:
    """Orthonormal rows: the POD of the points, and where they run out, the basis's first modes."""
    _, values, directions = np.linalg.svd(points, full_matrices=False)
    noise = np.finfo(float).eps * max(points.shape) * values[0]
    found = directions[values > noise][:rank]
    if len(found) == rank:
        return found
    candidates = np.vstack([found, np.eye(rank, points.shape[1])])
    return np.linalg.qr(candidates.T)[0].T[:rank]
