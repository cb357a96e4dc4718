"""The volumes, areas or lengths of cells.

VTK cuts each cell into simplices as if it were convex. Polygons and solids with straight edges are
measured here by the divergence theorem instead, which holds for concave and warped ones too.
"""

import collections
import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxrom.io.meshes.cells import POLYHEDRON, Ragged, Unstructured, sum_by

_POLYGONS = (7, 9)
# The faces of a hexahedron, a wedge and a pyramid, by VTK's numbers for those.
_FACES = {
    12: [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
    13: [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    14: [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}
# The arrays of a chunk's faces take about 100 MB.
_CHUNK = 2**15


def dimensions(types: Int[np.ndarray, " cells"]) -> Int[np.ndarray, " cells"]:
    import pyvista

    kinds, places = np.unique(types, return_inverse=True)
    return np.array([pyvista.CellType(kind).dimension for kind in kinds.tolist()], int)[places]


def cell_volumes(mesh: Unstructured) -> Float[np.ndarray, " cells"]:
    """Cells of a lower dimension than the rest have none."""
    volumes, own = np.zeros(len(mesh.types)), dimensions(mesh.types)
    if not own.any():
        return volumes
    for kind in np.unique(mesh.types[own == own.max()]).tolist():
        cells = np.flatnonzero(mesh.types == kind)
        for chunk in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
            volumes[chunk] = np.abs(_measure(mesh.take(chunk), kind, own.max()))
    return volumes


def point_volumes(mesh: Unstructured) -> Float[np.ndarray, " points"]:
    """Each point has an equal share of each cell that it is in."""
    shares = cell_volumes(mesh) / np.maximum(mesh.nodes.lengths, 1)
    return np.bincount(mesh.nodes.entries, shares[mesh.nodes.rows], len(mesh.points))


def volumes_between_faces(
    points: Float[np.ndarray, "points 3"],
    faces: Ragged,
    owners: Int[np.ndarray, " faces"],
    neighbours: Int[np.ndarray, " faces"],
) -> Float[np.ndarray, " cells"]:
    """Those of `Unstructured.of_faces`, in a fraction of the time and memory of building it."""
    centres, areas = np.empty((2, len(owners), 3))
    for chunk in np.split(np.arange(len(owners)), range(_CHUNK, len(owners), _CHUNK)):
        centres[chunk], triangles = _fans(points, own := faces.take(chunk))
        areas[chunk] = sum_by(own.rows, triangles, len(chunk))
    count = max(owners.max(initial=-1), neighbours.max(initial=-1)) + 1
    inner = neighbours >= 0
    # Any point near a cell serves as the apex of its pyramids.
    apexes, volumes = np.empty((count, 3)), np.zeros(count)
    apexes[neighbours[inner]], apexes[owners] = centres[inner], centres
    for cells, held, sign in (owners, slice(None), 1), (neighbours[inner], inner, -1):
        pyramids = ((centres[held] - apexes[cells]) * areas[held]).sum(axis=1) / 3
        volumes += sign * np.bincount(cells, pyramids, count)
    return np.abs(volumes)


def _measure(mesh: Unstructured, kind: int, dimension: int) -> Float[np.ndarray, " cells"]:
    """Of cells that are all of one kind."""
    count = len(mesh.types)
    if kind in _POLYGONS:
        rows, triangles = mesh.nodes.rows, _fans(mesh.points, mesh.nodes)[1]
        sides = np.sign((triangles * sum_by(rows, triangles, count)[rows]).sum(axis=1))
        return np.bincount(rows, sides * np.linalg.norm(triangles, axis=1), count)
    if kind in _FACES:
        corners = mesh.points[mesh.nodes.entries.reshape(count, -1).T]
        corners -= corners[0].copy()
        volumes = np.zeros(count)
        for face in _FACES[kind]:
            # Half the cross product of its diagonals, which for a triangle are two sides.
            areas = np.cross(
                corners[face[2]] - corners[face[0]], corners[face[-1]] - corners[face[1]]
            )
            volumes += np.einsum("ca,ca->c", corners[face].mean(axis=0), areas) / 6
        return volumes
    if kind == POLYHEDRON:
        cells = mesh.cell_faces.rows
        return _enclosed(mesh, _oriented(mesh.faces.take(mesh.cell_faces.entries), cells), cells)
    used, entries = np.unique(mesh.nodes.entries, return_inverse=True)
    nodes = Ragged(mesh.nodes.offsets, entries)
    grid = dataclasses.replace(mesh, points=mesh.points[used], nodes=nodes).to_grid()
    return np.asarray(grid.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]])


def _following(faces: Ragged) -> Int[np.ndarray, " edges"]:
    """The point after each point of a face."""
    places = np.arange(1, len(faces.entries) + 1)
    filled = faces.lengths > 0
    places[faces.offsets[1:][filled] - 1] = faces.offsets[:-1][filled]
    return faces.entries[places]


def _fans(
    points: Float[np.ndarray, "points 3"], faces: Ragged
) -> tuple[Float[np.ndarray, "faces 3"], Float[np.ndarray, "edges 3"]]:
    """The faces' centres, and the vector area of the triangle from each edge to its centre."""
    centres = faces.means(points)
    apexes = centres[faces.rows]
    return centres, np.cross(points[faces.entries] - apexes, points[_following(faces)] - apexes) / 2


def _enclosed(
    mesh: Unstructured, faces: Ragged, cells: Int[np.ndarray, " faces"]
) -> Float[np.ndarray, " cells"]:
    centres, triangles = _fans(mesh.points, faces)
    areas = sum_by(faces.rows, triangles, len(cells))
    pyramids = ((centres - mesh.centres[cells]) * areas).sum(axis=1) / 3
    return np.bincount(cells, pyramids, len(mesh.types))


def _oriented(faces: Ragged, cells: Int[np.ndarray, " faces"]) -> Ragged:
    """With each cell's faces all turned one way, which VTK does not ask of a file."""
    owners, starts, ends = cells[faces.rows], faces.entries, _following(faces)
    order = np.lexsort((ends, starts, owners))
    edges = np.stack([owners, starts, ends])[:, order]
    # Two faces that agree run along their common edge in opposite directions.
    repeats = (edges[:, 1:] == edges[:, :-1]).all(axis=0)
    entries = faces.entries.copy()
    for cell in np.unique(edges[0, 1:][repeats]):
        first, end = np.searchsorted(cells, [cell, cell + 1])
        _turn_alike([entries[faces.offsets[i] : faces.offsets[i + 1]] for i in range(first, end)])
    return Ragged(faces.offsets, entries)


def _turn_alike(faces: list[np.ndarray]) -> None:
    """Reverse faces in place, spreading from the first to its neighbours."""

    def edges(face: np.ndarray) -> list[tuple[int, int]]:
        points = face.tolist()
        return list(zip(points, points[1:] + points[:1], strict=True))

    sharing = collections.defaultdict(list)
    for number, face in enumerate(faces):
        for edge in edges(face):
            sharing[frozenset(edge)].append(number)
    settled = [0]
    for number in settled:
        for edge in edges(faces[number]):
            for other in sharing[frozenset(edge)]:
                if other not in settled:
                    if edge in edges(faces[other]):
                        faces[other][:] = faces[other][::-1].copy()
                    settled.append(other)
