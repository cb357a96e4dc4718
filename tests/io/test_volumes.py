import numpy as np
import pytest
import pyvista as pv
from numpy.testing import assert_allclose

from jaxrom.io.meshes.cells import Unstructured
from jaxrom.io.meshes.volumes import cell_volumes, point_volumes

# An L, a dart and a U, whose centre lies outside it, with their areas.
OUTLINES = [
    ([[0, 2], [0, 0], [2, 0], [2, 1], [1, 1], [1, 2]], 3),
    ([[0, 0], [2, 1], [4, 0], [2, 3]], 4),
    ([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], 7),
]
ROTATION = np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]


def volume(outline, kind, cell):
    points = np.vstack([np.c_[outline, np.full(len(outline), z)] for z in (0.0, 1)])
    grid = pv.UnstructuredGrid([len(cell), *cell], [pv.CellType[kind]], points @ ROTATION + 100)
    return cell_volumes(Unstructured.of_grid(grid))


@pytest.mark.parametrize(("outline", "area"), OUTLINES)
def test_concave_cells(outline, area):
    n = len(outline)
    assert_allclose(volume(outline, "QUAD" if n == 4 else "POLYGON", list(range(n))), [area])
    if n == 4:
        assert_allclose(volume(outline, "HEXAHEDRON", list(range(8))), [area])
    faces = [list(range(n))[::-1], list(range(n, 2 * n))]
    faces += [[i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)]
    for turned in ([], [0], [1, 3]):
        own = [face[::-1] if i in turned else face for i, face in enumerate(faces)]
        cell = [len(own), *(x for face in own for x in (len(face), *face))]
        assert_allclose(volume(outline, "POLYHEDRON", cell), [area])


def test_wedges_and_pyramids():
    assert_allclose(volume([[0, 0], [2, 0], [0, 3]], "WEDGE", list(range(6))), [3])
    assert_allclose(volume(OUTLINES[1][0], "PYRAMID", list(range(5))), [4 / 3])


def test_warped_hexahedra_fill_their_box():
    nodes = np.stack(np.meshgrid(*[np.arange(4.0)] * 3, indexing="ij"))
    nodes[:, 1:-1, 1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.4, 0.4, (3, 2, 2, 2))
    cells = Unstructured.of_grid(pv.StructuredGrid(*nodes))
    assert_allclose([cell_volumes(cells).sum(), point_volumes(cells).sum()], 27, rtol=1e-13)
