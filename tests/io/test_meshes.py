import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista as pv
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import pod, read_fields, read_snapshots, write_fields
from jaxrom.core.warnings import DataWarning

pytestmark = pytest.mark.usefixtures("folder")
TIMES = [0.0, 0.1, 0.25, 1 / 3]
VOLUMES = [1.0, 2.0, 4.0, 8.0, 16.0]
RANDOM = np.random.default_rng(0)
FIELDS = {"p": RANDOM.random((4, 24)), "U": RANDOM.random((4, 5, 3))}


def bar():
    """Five boxes in a row, each twice as long as the one before."""
    ends = np.cumsum([0, *VOLUMES])
    return pv.RectilinearGrid(ends, [0.0, 1], [0.0, 1]).cast_to_unstructured_grid()


def save_series(suffix=".vtu"):
    lines = []
    for step, t in enumerate(TIMES):
        mesh = bar()
        mesh.point_data["p"], mesh.cell_data["U"] = FIELDS["p"][step], FIELDS["U"][step]
        mesh.field_data["TimeValue"] = [t]
        mesh.save(file := f"flow_{step * 5}{suffix}")
        lines.append(f'<DataSet timestep="{t}" file="{file}"/>')
    return save_index(lines)


def save_index(lines):
    collection = f"<Collection>{''.join(lines)}</Collection>"
    Path("flow.pvd").write_text(f'<VTKFile type="Collection">{collection}</VTKFile>')
    return "flow.pvd"


@pytest.mark.parametrize("name", FIELDS)
def test_from_a_series_to_weighted_modes_and_back(name):
    data = read_fields(save_series(), name=name)
    assert_array_equal(data.ys, FIELDS[name], strict=True)
    assert_array_equal(data.ts, TIMES)
    assert_allclose(data.volumes.sum(), 31)

    modes = np.asarray(pod(data.ys, rank=3, weights=data.volumes).modes)
    rows = modes.reshape(3, len(data.volumes), -1)
    assert_allclose(np.einsum("inc,n,jnc->ij", rows, data.volumes, rows), np.eye(3), atol=1e-12)
    write_fields("out/modes.pvd", None, modes, like="flow.pvd")
    back = read_fields("out/modes.pvd")
    assert_array_equal(back.ys, modes, strict=True)
    assert_array_equal(back.volumes, data.volumes)
    assert_array_equal(back.ts, [0, 1, 2])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vtkhdf"])
def test_a_file_for_each_time(suffix):
    save_series(suffix)
    data = read_fields(f"flow_*{suffix}", name="U")
    assert_array_equal(data.ys, FIELDS["U"])
    assert_allclose(data.volumes, VOLUMES)
    assert_allclose(data.ts, TIMES)
    corners = read_fields(f"flow_0{suffix}", name="p").volumes
    assert_allclose(corners[:6], np.array([1, 3, 6, 12, 24, 16]) / 8)
    with pytest.raises(ValueError, match=r"p \(1, 24\), U \(1, 5, 3\)"):
        read_snapshots(f"flow_0{suffix}")


def test_parts_are_joined_and_boundaries_left_out():
    whole = bar()
    whole.cell_data["c"] = np.arange(5.0)
    parts = [whole.extract_cells([0, 1]), whole.extract_cells([2, 3, 4])]
    pv.MultiBlock([*parts, whole.extract_surface(algorithm=None)]).save("a.vtm")
    data = read_fields("a.vtm", name="c")
    assert_array_equal(data.ys, [np.arange(5.0)])
    write_fields("b.pvd", [0.5], data.ys, like="a.vtm")
    assert_allclose(read_fields("b.pvd").volumes, VOLUMES)


def test_one_name_on_points_and_cells():
    mesh = bar()
    mesh.point_data["p"], mesh.cell_data["p"] = FIELDS["p"][0], VOLUMES
    mesh.save("a.vtu")
    with pytest.raises(ValueError, match=r"point/p \(1, 24\), cell/p \(1, 5\)"):
        read_snapshots("a.vtu", name="p")
    assert_array_equal(read_snapshots("a.vtu", name="cell/p"), [VOLUMES])


def test_points_that_a_resampling_missed_are_masked():
    source = bar()
    source["p"] = np.ones(24)
    pv.Line((-1, 0.5, 0.5), (3, 0.5, 0.5), resolution=2).sample(source).save("a.vtp")
    with pytest.warns(DataWarning, match="masked"):
        assert read_snapshots("a.vtp", name="p").mask.tolist() == [[True, False, False]]


def xdmf(body):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    Path("a.xdmf").write_text(f'<Xdmf Version="3.0" {namespace}><Domain>{body}</Domain></Xdmf>')
    with h5py.File("a.h5", "w") as file:
        file.update({f"u{step}": y[:4] for step, y in enumerate(FIELDS["p"])})
    return "a.xdmf"


TRIANGLES = (
    '<Topology TopologyType="Triangle" NumberOfElements="2"><DataItem Dimensions="2 3" '
    'NumberType="Int">0 1 2 0 2 3</DataItem></Topology><Geometry GeometryType="XY">'
    '<DataItem Dimensions="4 2">0 0 3 0 3 2 0 2</DataItem></Geometry>'
)
ATTRIBUTE = (
    '<Attribute Name="u" Center="Node"><DataItem Dimensions="4" Precision="8" Format="HDF">'
    "a.h5:/u{}</DataItem></Attribute>"
)


def test_xdmf_series_that_shares_one_mesh():
    shared = "xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])"
    grids = "".join(
        f'<Grid><xi:include xpointer="{shared}"/><Time Value="{t}"/>{ATTRIBUTE.format(i)}</Grid>'
        for i, t in enumerate(TIMES)
    )
    series = f'<Grid Name="run" GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
    mesh = f'<Grid Name="mesh" GridType="Uniform">{TRIANGLES}</Grid>'
    for body in (mesh + series, series + mesh):
        data = read_fields(xdmf(body))
        assert_array_equal(data.ys, FIELDS["p"][:, :4])
        assert_allclose(data.ts, TIMES)
        assert_allclose(data.volumes, [2, 1, 2, 1])
        write_fields("b.pvd", data.ts, data.ys, like="a.xdmf")
        assert_array_equal(read_snapshots("b.pvd"), data.ys)


def test_xdmf_with_no_times_and_with_no_data():
    data = read_fields(xdmf(f"<Grid>{TRIANGLES}{ATTRIBUTE.format(1)}</Grid>"))
    assert data.ts is None and data.ys.tolist() == [FIELDS["p"][1, :4].tolist()]
    Path("a.h5").unlink()
    with pytest.raises(ValueError, match=r"needs a\.h5"):
        read_fields("a.xdmf")


def save_case(write, root):
    """Two boxes, of volumes 1 and 2. U is missing at the first time."""

    def foam(name, kind, body):
        head = f"FoamFile{{version 2.0; format ascii; class {kind}; object {Path(name).name};}}"
        write(name, f"{head}\n{body}\n")

    def listed(items):
        return f"{len(items)}(" + " ".join(map(str, items)) + ")"

    square = ["0 0", "1 0", "1 1", "0 1"]
    sides = [(a + i, a + (i + 1) % 4) for a in (0, 4) for i in range(4)]
    faces = ["4 5 6 7", "0 3 2 1", *(f"{i} {j} {j + 4} {i + 4}" for i, j in sides), "8 9 10 11"]
    mesh = f"{root}/constant/polyMesh"
    foam("case/system/controlDict", "dictionary", "deltaT 1; writeInterval 1;")
    Path("case/constant").mkdir(exist_ok=True)
    foam(f"{mesh}/points", "vectorField", listed([f"({x} {yz})" for x in "013" for yz in square]))
    foam(f"{mesh}/faces", "faceList", listed([f"4({face})" for face in faces]))
    foam(f"{mesh}/owner", "labelList", listed([0] * 6 + [1] * 5))
    foam(f"{mesh}/neighbour", "labelList", listed([1]))
    foam(f"{mesh}/boundary", "polyBoundaryMesh", "1(walls{type wall; nFaces 10; startFace 1;})")
    field = "dimensions [0 0 0 0 0 0 0]; internalField {}; boundaryField{{walls{{type slip;}}}}"
    foam(f"{root}/0/p", "volScalarField", field.format("uniform 7"))
    for t in (2, 10):
        foam(f"{root}/{t}/p", "volScalarField", field.format(f"nonuniform List<scalar> 2({t} 1)"))
        foam(f"{root}/{t}/U", "volVectorField", field.format(f"uniform ({t} 0 0)"))


@pytest.mark.parametrize("root", ["case", "case/processor0"])
def test_openfoam_case(write, root):
    save_case(write, root)
    data = read_fields("case", name="p")
    assert (data.ts.tolist(), data.ys.tolist()) == ([0, 2, 10], [[7, 7], [2, 1], [10, 1]])
    assert_allclose(data.volumes, [1, 2])
    with pytest.warns(DataWarning, match="U is missing at the first 1 of the 3 times"):
        data = read_fields(write("case/a.foam", ""), name="U")
    assert (data.ts.tolist(), data.ys[:, 1, 0].tolist()) == ([2, 10], [2, 10])
    write_fields("U.pvd", data.ts, data.ys, like="case")
    assert_array_equal(read_snapshots("U.pvd"), data.ys)


def test_tecplot_zones(write):
    head = 'VARIABLES = "x" "y" "u"\n'
    zone = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE{}\n0 0 {}\n1 0 2\n0 {} 3\n1 2 3\n"
    assert read_snapshots(write("a.dat", head + zone.format("", 1, 1))).tolist() == [1, 2, 3]
    assert_allclose(read_fields("a.dat").volumes, [1 / 6] * 3)
    timed = [zone.format(f", SOLUTIONTIME={t}", t, 1) for t in (0.5, 4)]
    data = read_fields(write("a.tec", head + "".join(timed)))
    assert (data.ts.tolist(), data.ys.tolist()) == ([0.5, 4], [[0.5, 2, 3], [4, 2, 3]])
    parts = head + zone.format("", 1, 1) + zone.format("", 4, -1)
    assert read_fields(write("a.dat", parts)).ys.tolist() == [[1, 2, 3, 4, 2, 3]]
    block = "ZONE I=2, J=2, DATAPACKING=BLOCK\n0 1 0 1\n0 0 1 1\n5 6 7 8\n"
    assert read_snapshots([write("a.dat", head + block)]).tolist() == [[5, 6, 7, 8]]


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_an_empty_or_partial_result_is_an_error(suffix, capfd):
    bar().save(f"bare{suffix}")
    with pytest.raises(ValueError, match="a mesh but no fields"):
        read_snapshots(f"bare{suffix}")
    save_series(suffix)
    piece = Path(f"flow_5{suffix}")
    piece.write_bytes(piece.read_bytes()[:-60])
    for file in (piece, "flow.pvd"):
        with pytest.raises(ValueError, match="pyvista cannot read"):
            read_snapshots(file, name="p")
    assert not capfd.readouterr().err


def test_text_meshes_that_are_cut_short(write):
    mesh = bar()
    mesh["p"] = FIELDS["p"][0]
    mesh.save("a.vtk", binary=False)
    assert_allclose(read_snapshots("a.vtk"), FIELDS["p"][:1], atol=1e-5)
    zone = "ZONE I=2, J=2, F=BLOCK\n0 1 0 1\n0 0 1 1\n5 6 7 8\n"
    cut = ["VARIABLES = x y u\n" + zone + zone[:end] for end in (2, 12, -3)]
    for text in (Path("a.vtk").read_text()[:-40], *cut):
        with pytest.raises(ValueError, match="truncated"):
            read_snapshots(write("a.dat", text))


def test_a_mesh_that_changes_and_an_axis_that_is_not_time():
    save_series()
    with pytest.raises(ValueError, match="Drop time_axis"):
        read_snapshots("flow.pvd", name="p", time_axis=-1)
    pv.read("flow_5.vtu").extract_cells([0]).save("flow_5.vtu")
    with pytest.raises(ValueError, match=r"shape \(8,\) at step 1 .* one mesh"):
        read_snapshots("flow.pvd", name="p")


def test_without_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    write("case/system/controlDict", "")
    files = {
        "VTK": write("a.txt", "# vtk DataFile Version 3.0\n"),
        "PVD": write("a.pvd", "<"),
        "XDMF": write("a.xmf", "<"),
        "Tecplot": write("a.dat", "ZONE N=3, E=1\n"),
        "OpenFOAM": "case",
    }
    for kind, file in files.items():
        with pytest.raises(ValueError, match=rf'{kind} format.*pip install "jaxrom\[mesh\]"'):
            read_snapshots(file)


def test_written_fields_are_named_and_placed():
    mesh, p, velocity = bar(), FIELDS["p"], FIELDS["U"]
    fields = {"p": np.ma.masked_less(p, 0.5), "flow": {"U": velocity.mT}, "z": p * (1 + 2j)}
    write_fields("a.pvd", np.array(TIMES)[:, None], fields, like=mesh)
    reader = pv.get_reader("a.pvd")
    reader.set_active_time_point(3)
    (last,) = reader.read()
    assert reader.time_values == TIMES and not mesh.array_names
    assert_array_equal(last.point_data["p"], np.where(p < 0.5, np.nan, p)[3])
    assert_array_equal(last.point_data["z_imag"], 2 * p[3])
    assert_array_equal(last.cell_data["flow_U"], velocity[3])


@pytest.mark.parametrize("indexing", ["ij", "xy"])
def test_states_shaped_like_a_grid(indexing):
    x, y = np.meshgrid(np.arange(4.0), np.arange(3.0), indexing=indexing)
    grid = pv.ImageData(dimensions=(4, 3, 1))
    write_fields("a.pvd", [0], np.stack([x, y])[None], like=grid)
    assert_array_equal(read_snapshots("a.pvd")[0], grid.points[:, :2])


def test_as_many_points_as_cells():
    cloud = pv.PolyData(RANDOM.random((4, 3)))
    with pytest.raises(ValueError, match="location="):
        write_fields("a.pvd", None, np.eye(4), like=cloud)
    write_fields("a.pvd", None, np.eye(4), like=cloud, location="cell")
    assert pv.read("a.pvd")[0].cell_data.keys() == ["ys"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path": "a.vtu"}, r"Name it a\.pvd"),
        ({"path": "flow.pvd"}, "overwrite its own mesh"),
        ({"ts": TIMES[:3]}, "one time for each state"),
        ({"ts": TIMES[::-1]}, "rise"),
        ({"ys": np.ones((4, 7))}, "24 points and 5 cells"),
        ({"ys": np.ones(24)}, r"y\[None\]"),
        ({"like": __file__}, "holds no mesh"),
        ({"ys": np.ones((4, 3, 3)), "like": pv.ImageData(dimensions=(3, 3, 1))}, "x, y or y, x"),
    ],
)
def test_mistakes_in_writing_are_named_before_anything_is_written(change, message):
    good = {"path": "a.pvd", "ts": TIMES, "ys": FIELDS["p"], "like": save_series()}
    before = set(Path().iterdir())
    with pytest.raises(ValueError, match=message):
        write_fields(**good | change)
    assert set(Path().iterdir()) == before
