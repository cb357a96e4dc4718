"""The cells of a zone, from the numbers that follow its variables."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrom.io.meshes.cells import Ragged, Unstructured
from jaxrom.io.meshes.tecplot.records import Zone

# VTK's code for each kind of element, and its corners.
ELEMENTS = {
    "LINESEG": (3, 2),
    "TRIANGLE": (5, 3),
    "QUADRILATERAL": (9, 4),
    "TETRAHEDRON": (10, 4),
    "BRICK": (12, 8),
}
_POLYGON = 7


def build_cells(
    zone: Zone, points: Float[np.ndarray, "points 3"], numbers: Int[np.ndarray, " n"]
) -> Any:
    import pyvista

    if zone.shape == "ORDERED":
        grid = pyvista.StructuredGrid()
        grid.points, grid.dimensions = points, zone.dimensions
        return grid
    if zone.shape in ELEMENTS:
        code, corners = ELEMENTS[zone.shape]
        table = numbers[: zone.counts["cell"] * corners].reshape(zone.counts["cell"], corners)
        return Unstructured.of_cells(points, code, Ragged.of_table(table - 1))
    # The points of each face, then the elements to the left of the faces, then those to the right.
    count, is_flat = int(zone.settings["FACES"]), zone.shape == "POLYGON"
    lengths, numbers = (np.full(count, 2), numbers) if is_flat else np.split(numbers, [count])
    nodes, left, right, _ = np.split(numbers - 1, np.cumsum([lengths.sum(), count, count]))
    cells = Unstructured.of_faces(points, Ragged.of_lengths(lengths, nodes), left, right)
    return _polygons(cells) if is_flat else cells


def _polygons(cells: Unstructured) -> Unstructured:
    """From cells whose faces are edges that all run one way round."""
    edges = cells.faces.take(cells.cell_faces.entries).entries.reshape(-1, 2)
    outlines = []
    for own in np.split(edges, cells.cell_faces.offsets[1:-1]):
        following, outline = dict(own.tolist()), [own[0, 0]]
        while len(outline) < len(own):
            outline.append(following[outline[-1]])
        outlines.append(outline)
    return Unstructured.of_cells(cells.points, _POLYGON, Ragged.of_rows(outlines))
