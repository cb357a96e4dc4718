"""Keeping a series in one order, where a restart or a new partition renumbers its mesh."""

import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.meshes.cells import Unstructured, sum_by
from jaxrom.io.meshes.mesh import Location, Mesh

# Of the mesh's size. Coordinates in text often have six digits.
_TOLERANCE = 1e-5


class Numbering:
    """That of the first mesh that it is shown. It is shown each step's mesh in turn."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._last: Mesh | None = None
        self._order: Int[np.ndarray, " n"] | None = None
        self._count = 0
        self._has_moved = False
        self._has_warned = False

    def order(self, mesh: Mesh, count: int, where: str) -> Int[np.ndarray, " count"] | None:
        """What puts `count` values on that mesh in the first mesh's order. None if they are."""
        if self._last is not None:
            if count != self._count:  # The caller refuses states of another shape.
                return None
            if not mesh.equals(self._last):
                self._follow(self._last.cells, mesh.cells, where)
        self._last, self._count = mesh, count
        return self._order

    def _follow(self, old: Unstructured, new: Unstructured, where: str) -> None:
        same_cells = new.has_cells_of(old)
        # A rotor may come back onto its own points, and is not renumbered by that.
        if same_cells and self._has_moved:
            return
        if (order := match_places(old, new, self._location)) is not None:
            self._order = order if self._order is None else order[self._order]
        elif same_cells:
            self._has_moved = True
        elif not self._has_warned:
            self._has_warned = True
            warn(
                f"The mesh changes at {where}: its {self._location}s have other places and other "
                "numbers than before. The values are in the file's order, so one entry of the "
                "snapshots is not one place. Resample them to one mesh.",
                DataWarning,
            )


def match_places(
    old: Unstructured, new: Unstructured, location: Location
) -> Int[np.ndarray, " n"] | None:
    """The new number of each old point or cell. None unless they are at the same places."""
    if location == "cell":
        return _match(old.centres, new.centres)
    order = _match(old.points, new.points)
    # A discontinuous field has several points at one place. Their cells tell them apart.
    return _match(_with_cells(old), _with_cells(new)) if order is None else order


def _with_cells(mesh: Unstructured) -> Float[np.ndarray, "points 6"]:
    points, count = mesh.nodes.entries, len(mesh.points)
    sums = sum_by(points, mesh.centres[mesh.nodes.rows], count)
    around = sums / np.maximum(np.bincount(points, minlength=count), 1)[:, None]
    return np.hstack([mesh.points, around])


def _match(
    old: Float[np.ndarray, "n axes"], new: Float[np.ndarray, "m axes"]
) -> Int[np.ndarray, " n"] | None:
    from scipy.spatial import KDTree

    if old.shape != new.shape or not old.size or not np.isfinite([old, new]).all():
        return None
    tolerance = _TOLERANCE * np.ptp(old, axis=0).max()
    # Sorting is much quicker than the search, and already tells a mesh that moves.
    if np.abs(np.sort(old, axis=0) - np.sort(new, axis=0)).max() > tolerance:
        return None
    distances, order = KDTree(new).query(old)
    return order if distances.max() <= tolerance and len(np.unique(order)) == len(old) else None
