"""The parts of a mesh as one mesh, in which ghost cells and ghost points do not count."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxrom.io.formats.fills import with_nan
from jaxrom.io.meshes.cells import Unstructured
from jaxrom.io.meshes.mesh import Location, Mesh, Snapshot
from jaxrom.io.meshes.volumes import dimensions

Variable = tuple[str, Location]
# ParaView's resampling clears this where a point lies outside the source.
VALID = "vtkValidPointMask"
_HIDDEN = 32
# The arrays that mark ghosts, and the bits that do. For cells: duplicate, refined and hidden.
_GHOST_MARKS: dict[Location, dict[str, int]] = {
    "cell": {"vtkGhostType": 1 | 8 | _HIDDEN, "vtkGhostLevels": 255, "avtGhostZones": 255},
    "point": {"vtkGhostType": 1, "vtkGhostLevels": 255},
}
# Of the mesh's size: two processes may compute one point with different round-off.
_SAME_PLACE = 1e-10


class MeshPart(NamedTuple):
    mesh: Mesh
    arrays: Mapping[Variable, Callable[[], np.ndarray]]


class Whole(NamedTuple):
    mesh: Mesh
    # The rows to take of the parts' values, one part after another. All, if a location has none.
    rows: dict[Location, Int[np.ndarray, " n"]]


class Joiner:
    """It keeps the last mesh that it made, since the steps of a series mostly share one."""

    def __init__(self) -> None:
        self._last: Whole | None = None

    def snapshot(self, parts: Sequence[MeshPart], variable: Variable) -> Snapshot:
        whole = self.join(parts)
        values = np.concatenate([_values(part, variable) for part in parts])
        return Snapshot(values[whole.rows.get(variable[1], ...)], whole.mesh)

    def join(self, parts: Sequence[MeshPart]) -> Whole:
        meshes = [part.mesh for part in parts]
        cells, points = ([_ghosts(part, where) for part in parts] for where in ("cell", "point"))
        marks = tuple(x if x is None else hashlib.sha1(x.data).digest() for x in cells + points)
        if len(parts) == 1 and not any(marks):
            return Whole(meshes[0], {})
        key = tuple(mesh.key for mesh in meshes), marks
        if self._last is None or self._last.mesh.key != key:
            joined, rows = _join(meshes, cells, points)
            self._last = Whole(Mesh(key, lambda: joined), rows)
        return self._last


def main_parts(parts: Sequence[MeshPart]) -> list[MeshPart]:
    """Those of the highest dimension: the others are boundaries."""
    if len(parts) == 1:
        return list(parts)
    own = [dimensions(part.mesh.cells.types).max(initial=0) for part in parts]
    return [part for part, dimension in zip(parts, own, strict=True) if dimension == max(own)]


def distinct_parts(parts: Sequence[MeshPart]) -> list[MeshPart]:
    kept: list[MeshPart] = []
    for part in parts:
        if not any(part.mesh.equals(other.mesh) for other in kept):
            kept.append(part)
    return kept


def _values(part: MeshPart, variable: Variable) -> np.ndarray:
    values, mask = part.arrays[variable](), (VALID, variable[1])
    if variable == mask or mask not in part.arrays:
        return values
    return with_nan(values, part.arrays[mask]().reshape(-1, *[1] * (values.ndim - 1)) == 0)


def _ghosts(part: MeshPart, location: Location) -> Bool[np.ndarray, " n"] | None:
    # A resampling hides the cells round its missing points. Those stay, and are masked.
    counted = 255 - _HIDDEN * ((VALID, "point") in part.arrays)
    marks = [
        part.arrays[name, location]().astype(np.uint8).ravel() & bits & counted != 0
        for name, bits in _GHOST_MARKS[location].items()
        if (name, location) in part.arrays
    ]
    return functools.reduce(np.logical_or, marks) if any(x.any() for x in marks) else None


def _join(
    meshes: list[Mesh], ghost_cells: list[np.ndarray | None], ghost_points: list[np.ndarray | None]
) -> tuple[Unstructured, dict[Location, np.ndarray]]:
    def flags(marks: list[np.ndarray | None], counts: list[int]) -> np.ndarray:
        pairs = zip(marks, counts, strict=True)
        return np.concatenate([np.zeros(n, bool) if own is None else own for own, n in pairs])

    sizes = [len(mesh.cells.points) for mesh in meshes]
    every = Unstructured.joined([mesh.cells for mesh in meshes])
    cells = np.flatnonzero(~flags(ghost_cells, [len(mesh.cells.types) for mesh in meshes]))
    real, count = every.take(cells), len(every.points)
    is_used = np.bincount(real.nodes.entries, minlength=count) > 0
    is_ghost = flags(ghost_points, sizes)

    if len(meshes) > 1 and len(cells) and all(mesh.has_points_of(meshes[0]) for mesh in meshes):
        # Each block lists all the points. A value comes from the first block that uses its point.
        points = is_used.reshape(len(meshes), -1).argmax(axis=0) * sizes[0] + np.arange(sizes[0])
        numbers = np.arange(count) % sizes[0]
    else:
        owners = _owners(every.points, is_ghost)
        is_kept = np.bincount(every.nodes.entries, minlength=count) == 0
        is_kept &= owners == np.arange(count)
        is_kept[owners[is_used]] = True
        points, numbers = np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[owners]
    return real.with_points(every.points[points], numbers), {"cell": cells, "point": points}


def _owners(points: np.ndarray, is_ghost: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """For a ghost, the real point at its place if there is one. For any other, itself."""
    from scipy.spatial import KDTree

    owners, ghosts, real = np.arange(len(points)), *map(np.flatnonzero, (is_ghost, ~is_ghost))
    if len(ghosts) and len(real):
        distances, nearest = KDTree(points[real]).query(points[ghosts])
        found = distances <= _SAME_PLACE * np.ptp(points, axis=0).max()
        owners[ghosts[found]] = real[nearest[found]]
    return owners
