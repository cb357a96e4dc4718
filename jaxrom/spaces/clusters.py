"""k-means on the snapshots' coordinates, and the overlapping clusters that it gives."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxrom.spaces.snapshots import Points

_STARTS = 4
_ITERATIONS = 100


def squared_distances(points: Points, centers: Points) -> Float[np.ndarray, "m count"]:
    # About the mean, so that a large steady part does not swamp the differences.
    middle = centers.mean(axis=0)
    points, centers = points - middle, centers - middle
    sizes = np.sum(abs(points) ** 2, axis=1)[:, None] + np.sum(abs(centers) ** 2, axis=1)
    return np.maximum(sizes - 2 * (points @ centers.conj().T).real, 0)


def k_means(points: Points, count: int, seed: int) -> Points:
    """The best centres of a few starts, in the order in which the points first reach them.

    SciPy's `kmeans2` takes no complex points, and leaves a cluster empty with only a warning.
    """
    rng = np.random.default_rng(seed)
    tries = [_settled(points, _spread_out(points, count, rng)) for _ in range(_STARTS)]
    centers = min(tries, key=lambda each: squared_distances(points, each).min(axis=1).sum())
    labels = squared_distances(points, centers).argmin(axis=1)
    return centers[list(dict.fromkeys(labels.tolist()))]


def grown_clusters(
    points: Points, centers: Points, overlap: float, fewest: int
) -> list[Int[np.ndarray, " _"]]:
    """The points nearest to each centre, and that share more of the nearest outsiders.

    An outsider's distance is that to the cluster's border, so clusters grow where a solution leaves
    them. A centre that is nearest to no point gets none.
    """
    distances = squared_distances(points, centers)
    labels, gaps = distances.argmin(axis=1), np.sqrt(squared_distances(centers, centers))
    beyond = distances - distances.min(axis=1, keepdims=True)
    clusters = []
    for number in range(len(centers)):
        inside = labels == number
        size = max(math.ceil((1 + overlap) * inside.sum()), fewest) if inside.any() else 0
        to_border = np.where(
            inside, -1, beyond[:, number] / np.where(inside, 1, gaps[number, labels])
        )
        clusters.append(np.sort(np.argsort(to_border, kind="stable")[:size]))
    return clusters


def _spread_out(points: Points, count: int, rng: np.random.Generator) -> Points:
    """k-means++: each new centre is a point drawn by its squared distance from the others."""
    chosen = [points[rng.integers(len(points))]]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.sum(abs(points - chosen[-1]) ** 2, axis=1))
        if not distances.any():
            raise ValueError(
                f"count is {count}, but the data has only {len(chosen)} distinct snapshots. Lower "
                "count, or give more data."
            )
        chosen.append(points[rng.choice(len(points), p=distances / distances.sum())])
    return np.array(chosen)


def _settled(points: Points, centers: Points) -> Points:
    """Lloyd's iteration. A centre that loses all its points moves to the worst-served one."""
    labels = np.full(len(points), -1)
    for _ in range(_ITERATIONS):
        distances = squared_distances(points, centers)
        before, labels = labels, distances.argmin(axis=1)
        if np.array_equal(before, labels):
            break
        members = labels == np.arange(len(centers))[:, None]
        sizes = members.sum(axis=1)
        centers = members @ points / np.maximum(sizes, 1)[:, None]
        worst_served = np.argsort(-distances.min(axis=1))
        centers[sizes == 0] = points[worst_served[: np.count_nonzero(sizes == 0)]]
    return centers
