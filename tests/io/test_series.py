"""VTK series as restarted and parallel runs leave them."""

import json
import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista as pv
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import read_fields, read_snapshots, write_fields
from jaxrom.core.arrays import is_mapped
from jaxrom.core.warnings import DataWarning
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.meshes.vtk import process
from jaxrom.io.snapshots import read_runs
from jaxrom.runtime import memory

pytestmark = pytest.mark.usefixtures("folder")


def strip(cells=3, start=0, value=0.0):
    """Unit squares in a row. Both fields are the value plus a function of the place."""
    mesh = pv.ImageData(dimensions=(cells + 1, 2, 1), origin=(start, 0, 0))
    mesh = mesh.cast_to_unstructured_grid()
    mesh.point_data["u"] = value + mesh.points @ [1, 0.5, 0]
    mesh.cell_data["k"] = value + start + np.arange(cells)
    return mesh


def renumbered(mesh):
    order = np.random.default_rng(0).permutation(mesh.n_points)
    cells = np.argsort(order)[mesh.cell_connectivity.reshape(-1, 4)[::-1]]
    other = pv.UnstructuredGrid({pv.CellType.PIXEL: cells}, mesh.points[order])
    other.point_data["u"], other.cell_data["k"] = mesh["u"][order], mesh["k"][::-1]
    return other


def save(times, meshes, parts=None):
    files = [f"s{i}.vtu" for i in range(len(meshes))]
    for time, mesh, file in zip(times, meshes, files, strict=True):
        mesh.field_data["TimeValue"] = [time]
        mesh.save(file)
    rows = list(zip(times, parts or [0] * len(times), files, strict=True))
    lines = "".join('<DataSet timestep="{}" part="{}" file="{}"/>'.format(*row) for row in rows)
    Path("a.pvd").write_text(f"<VTKFile><Collection>{lines}</Collection></VTKFile>")
    listed = [{"name": file, "time": time} for time, _, file in rows]
    Path("a.vtu.series").write_text(json.dumps({"files": listed}))
    return "a.pvd"


@pytest.mark.parametrize(
    ("times", "parts", "steps", "doubt"),
    [
        ([0, 1, 2, 3, 1, 2], None, [[0], [4], [5]], "restart"),
        ([0, 0.1, 0.1 + 0.2, 0.3, 0.4], None, [[0], [1], [3], [4]], "restart"),
        ([0, 1e-12, 2e-12, 1e6, 1e6 + 1], None, [[0], [1], [2], [3], [4]], None),
        ([0, 2, 1, 3], None, [[0], [2], [1], [3]], "not in order"),
        ([2, 1, 0], None, [[2], [1], [0]], None),
        ([5, 5, 5], None, [[0], [1], [2]], "a time of its own"),
        ([0, 1, 0, 1], "aabb", [[0, 2], [1, 3]], None),
        ([0, 0, 1, 1, 1, 2], "ababaa", [[0, 1], [4], [5]], "restart"),
        ([0, 1, 1, 0, 1, 1], "aaabbb", [[0, 3], [2, 5]], "restart"),
    ],
)
def test_which_steps_count(times, parts, steps, doubt):
    found = timeline("a", times, parts)
    assert found.steps == steps
    assert [doubt in text for text in found.doubts] == [True] * bool(doubt)


@pytest.mark.parametrize("path", ["a.pvd", "a.vtu.series", "s*.vtu"])
@pytest.mark.parametrize("times", [[0, 1, 2, 1, 2], [0, 1, 1, 2]])
def test_a_restart_on_a_renumbered_mesh(path, times):
    meshes = [strip(value=value) for value in range(len(times))]
    save(times, [*meshes[:-2], *map(renumbered, meshes[-2:])])
    for name in "uk":
        with pytest.warns(DataWarning, match="as after a restart"):
            data = read_fields(path, name=name)
        assert_array_equal(data.ts, [0, 1, 2])
        assert_array_equal(data.ys, [meshes[i][name] for i in (0, -2, -1)])


def test_files_of_several_runs_are_all_kept():
    save([0, 1, 0, 1], [strip(value=value) for value in range(4)])
    assert read_snapshots("s*.vtu", name="k")[:, 0].tolist() == [0, 1, 2, 3]


def test_runs_that_number_one_mesh_differently():
    save([0, 0], [strip(), renumbered(strip(value=1))])
    first, second = read_runs(["s0.vtu", "s1.vtu"], "u", None)
    assert_array_equal(second.ys, first.ys + 1)


def test_a_mesh_may_move_but_a_new_one_is_named():
    moved = strip(value=1).translate((0.1, 0, 0))
    assert read_snapshots(save([0, 1], [strip(), moved]), name="k").tolist() == [
        [0, 1, 2],
        [1, 2, 3],
    ]
    with pytest.warns(DataWarning, match="The mesh changes at t = 1"):
        read_snapshots(save([0, 1], [strip(), renumbered(moved)]), name="k")


def test_points_of_a_discontinuous_field_are_told_apart_by_their_cells():
    mesh = strip().separate_cells()
    mesh["u"] = np.arange(12.0)
    ys = read_snapshots(save([0, 1], [mesh, renumbered(mesh)]), name="u")
    assert_array_equal(ys, [mesh["u"]] * 2)


@pytest.mark.parametrize("parts", [[0, 1, 0, 1], None])
def test_pieces_of_one_time_are_no_restart(parts):
    pieces = [strip(2, start, value) for value in (0, 10) for start in (0, 2)]
    ys = read_snapshots(save([0, 0, 1, 1], pieces, parts), name="k")
    assert ys.tolist() == [[0, 1, 2, 3], [10, 11, 12, 13]]


def test_a_list_that_is_not_closed_and_names_that_change():
    meshes = [pv.UnstructuredGrid(strip(value=value)) for value in range(3)]
    for mesh, name in zip(meshes, ["f_8", "f_17", "f_26"], strict=True):
        mesh.rename_array("u", name)
        del mesh.cell_data["k"]
    path = Path(save([0, 1, 2], meshes))
    path.write_text(path.read_text().removesuffix("</Collection></VTKFile>"))
    assert read_snapshots(path)[:, 0].tolist() == [0, 1, 2]


def save_pieces(pieces, cell_data=""):
    def listed(arrays):
        kinds = {name: x.dtype.name.title().replace("Ui", "UI") for name, x in arrays.items()}
        return "".join(f'<PDataArray type="{kind}" Name="{name}"/>' for name, kind in kinds.items())

    for number, piece in enumerate(pieces):
        piece.save(f"p{number}.vtu")
    Path("a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1"><PPoints>'
        '<PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        f"<PPointData>{listed(pieces[0].point_data)}</PPointData>"
        f"<PCellData>{cell_data or listed(pieces[0].cell_data)}</PCellData>"
        '<Piece Source="p0.vtu"/><Piece Source="p1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    return "a.pvtu"


def test_ghost_cells_and_points_are_left_out():
    pieces = [strip(3), strip(3, start=1)]
    for piece, cells, points in zip(
        pieces, ([0, 0, 1], [1, 0, 0]), ([0, 0, 0, 1], [1, 1, 0, 0]), strict=True
    ):
        piece.cell_data["vtkGhostType"] = np.array(cells, np.uint8)
        piece.point_data["vtkGhostType"] = np.array(points * 2, np.uint8)
        piece["u"][piece.point_data["vtkGhostType"] > 0] = np.nan
    pv.MultiBlock(pieces).save("a.vtm")
    for path in ("a.vtm", save_pieces(pieces)):
        data = read_fields(path, name="k")
        assert (data.ys.tolist(), data.volumes.tolist()) == ([[0, 1, 2, 3]], [1] * 4)
        data = read_fields(path, name="u")
        assert sorted(data.ys[0]) == sorted(strip(4)["u"])
        assert_allclose(data.ys @ data.volumes, 4 * (2 + 0.25))
        write_fields("b.pvd", None, data.ys, like=path)
        written = pv.read("b.pvd")[0]
        assert_array_equal(written["ys"], written.points @ [1, 0.5, 0])


def test_pieces_as_legacy_fenics_lists_them():
    path = save_pieces([strip(2), strip(2, 2)], '<PDataArray type="UInt32" Name="connectivity"/>')
    assert read_fields(path, name="u").volumes.sum() == 4


def test_blocks_that_each_list_all_the_points():
    whole = strip(4)
    blocks = []
    for cells in np.split(whole.cell_connectivity.reshape(4, 4), 2):
        blocks.append(block := pv.UnstructuredGrid({pv.CellType.PIXEL: cells}, whole.points))
        block.point_data["u"], block.cell_data["k"] = whole["u"], [1.0, 1.0]
    pv.MultiBlock(blocks).save("a.vtm")
    assert read_fields("a.vtm", name="k").volumes.tolist() == [1] * 4
    data = read_fields("a.vtm", name="u")
    assert (data.ys[0].tolist(), data.volumes.sum()) == (whole["u"].tolist(), 4)


def test_a_vtkhdf_file_with_times():
    with h5py.File("a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("ImageData"), WholeExtent=[0, 1] * 3)
        root.attrs.update(Origin=[0.0] * 3, Spacing=[1 / 3, 1, 1], Direction=np.eye(3).ravel())
        root["PointData/p"] = np.arange(32.0).reshape(4, 2, 2, 2)
        root["Steps/Values"], root["Steps/PointDataOffsets/p"] = [0, 0.5, 0.5, 2], np.arange(4)
        root["Steps"].attrs["NSteps"] = 4
    with pytest.warns(DataWarning, match="restart"):
        data = read_fields("a.vtkhdf")
    assert (data.ts.tolist(), data.ys[:, 0].tolist()) == ([0, 0.5, 2], [0, 16, 24])
    assert_allclose(data.volumes.sum(), 1 / 3, rtol=1e-14)


def test_cells_that_point_outside_the_mesh_are_refused():
    strip(1).save("a.vtk", binary=False)
    text = Path("a.vtk").read_text()
    Path("a.vtk").write_text(text.replace("0 1 2 3 \nCELL_TYPES", "0 1 2 999999999\nCELL_TYPES"))
    with pytest.raises(ValueError, match="VTK format"):
        read_fields("a.vtk", name="u")


def test_an_ensight_case_whole_and_cut_short(write):
    def lines(*values):
        return "".join(f"{value:12.5e}\n" for value in values)

    head = "a\nb\nnode id off\nelement id off\npart\n1\nx\ncoordinates\n3\n"
    write("a.geo", head + lines(0, 6, 0, 0, 0, 1, 0, 0, 0) + "tria3\n1\n1 2 3\n")
    write("a.p", "p\npart\n1\ncoordinates\n" + lines(1, 2, 3))
    case = "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: {}\nVARIABLE\nscalar per node: p a.p\n"
    data = read_fields(write("a.case", case.format("a.geo")))
    assert (data.ys.tolist(), data.volumes.tolist()) == ([[1, 2, 3]], [1, 1, 1])
    write("a.p", "p\npart\n1\ncoordinates\n" + lines(1, 2))
    with pytest.raises(ValueError, match="EnSight"):
        read_fields("a.case")
    with pytest.raises(ValueError, match=r"geometry file '\.'"):
        read_fields(write("a.case", case.format(".")))


def test_a_reader_that_crashes_is_a_refusal(monkeypatch):
    strip().save("a.vtu")

    def crash(*_):
        process._running_worker().kill()

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="reader crashed"):
        patch.setattr(pickle, "dump", crash)
        read_snapshots("a.vtu", name="k")
    assert read_snapshots("a.vtu", name="k").tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("path", ["a.pvd", "a/*.vti"])
def test_a_series_larger_than_memory_streams(monkeypatch, path):
    ys = np.arange(24.0)[:, None] + np.zeros(100_000)
    write_fields("a.pvd", None, ys, like=pv.ImageData(dimensions=(500, 200, 1)))
    monkeypatch.setattr(memory, "memory_size", lambda: ys.nbytes / 2)
    tracemalloc.start()
    found = read_snapshots(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_mapped(found) and peak < ys.nbytes / 2
    assert_array_equal(found, ys)


@pytest.mark.parametrize("name", ["<u'v'>", "k&omega", 'u"', "&lt;", "ρ [kg/m³]"])
def test_a_name_stays_text(name):
    write_fields("a&b.pvd", None, {name: np.ones((1, 3))}, like=strip())
    assert pv.read("a&b.pvd")[0].cell_data.keys() == [name]
    assert read_snapshots("a&b.pvd", name=name).shape == (1, 3)
