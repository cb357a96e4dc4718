from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import read_fields, read_snapshots, write_fields
from jaxrom.core.warnings import DataWarning

pytestmark = pytest.mark.usefixtures("folder")
TIMES = [0.0, 0.5, 2.0]
# Single precision would make these a constant.
U = 300 + 1e-6 * np.arange(12.0).reshape(3, 4)
NODES, CELLS = np.array([[0.0, 0], [3, 0], [3, 2], [0, 2]]), np.array([[0, 1, 2], [0, 2, 3]])
SHARED = (
    "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/"
    '*[self::Topology or self::Geometry])"/>'
)


def item(values):
    """In HDF5, with no Precision, as FEniCS writes it."""
    with h5py.File("a.h5", "a") as file:
        file[name := f"data{len(file)}"] = values
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}</DataItem>'


def text(values):
    shape, numbers = (" ".join(map(str, np.ravel(x).tolist())) for x in (np.shape(values), values))
    return f'<DataItem Dimensions="{shape}">{numbers}</DataItem>'


def mesh(nodes=NODES, cells=CELLS, kind="Triangle"):
    topology = f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
    return f'{topology}<Geometry GeometryType="XY">{item(nodes)}</Geometry>'


def field(values, name="u", center="Node", kind="Scalar"):
    data = values if isinstance(values, str) else item(values)
    return f'<Attribute Name="{name}" Center="{center}" AttributeType="{kind}">{data}</Attribute>'


def grid(body, time=None, name="mesh"):
    stated = "" if time is None else f'<Time Value="{time}"/>'
    return f'<Grid Name="{name}" GridType="Uniform">{stated}{body}</Grid>'


def series(grids, name="u", kind="Temporal"):
    return (
        f'<Grid Name="{name}" GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'
    )


def save(*grids):
    head = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf xmlns:xi="https://www.w3.org/2001/XInclude">'
    Path("a.xdmf").write_text(f"{head}<Domain>{''.join(grids)}</Domain></Xdmf>")
    return "a.xdmf"


def steps(values=U, times=TIMES, **options):
    return [grid(SHARED + field(y, **options), t) for y, t in zip(values, times, strict=True)]


def test_each_function_of_dolfinx_has_its_own_times():
    cells = series(steps(U[::2, :2], TIMES[::2], name="k", center="Cell"), "k")
    vectors = series(steps([NODES] * 3, name="v", kind="Vector"), "v")
    path = save(grid(mesh()), series(steps(U[..., None])), cells, vectors)
    data = read_fields(path, name="u")
    assert_array_equal(data.ys, U, strict=True)
    assert (data.ts.tolist(), data.volumes.tolist()) == (TIMES, [2, 1, 2, 1])
    data = read_fields(path, name="k")
    assert (data.ts.tolist(), data.volumes.tolist()) == ([0, 2], [3, 3])
    assert_array_equal(read_snapshots(path, name="v")[1], np.c_[NODES, np.zeros(4)])


def test_steps_with_no_times_or_a_list_of_them():
    assert_array_equal(read_snapshots(save(grid(mesh()), series(steps(U, [0] * 3)))), U)
    untimed = steps(U, [None] * 3)
    data = read_fields(save(grid(mesh()), series(untimed)))
    assert data.ts is None and data.ys.tolist() == U.tolist()
    for kind, stated, ts in ("List", TIMES, TIMES), ("HyperSlab", [1, 0.5, 3], [1, 1.5, 2]):
        times = f'<Time TimeType="{kind}">{text(stated)}</Time>'
        assert read_fields(save(grid(mesh()), series([times, *untimed]))).ts.tolist() == ts


@pytest.mark.parametrize("layout", ["a series each", "one series", "no series"])
def test_a_name_for_each_step(layout):
    names = ["f_9", "f_31", "f_108"]
    own = [grid(mesh() + field(y, x), t, x) for y, x, t in zip(U, names, TIMES, strict=True)]
    apart = [series([step], f"TimeSeries_{x}") for step, x in zip(own, names, strict=True)]
    path = save(*{"a series each": apart, "one series": [series(own)], "no series": own}[layout])
    data = read_fields(path)
    assert (data.ts.tolist(), data.ys.tolist()) == (TIMES, U.tolist())


def test_numbered_fields_of_one_time_are_steps_only_by_name():
    path = save(grid(mesh() + "".join(field(y, f"u_{i}") for i, y in enumerate(U)), 0))
    with pytest.raises(ValueError, match=r"u_\* \(3, 4\)"):
        read_fields(path)
    data = read_fields(path, name="u_*")
    assert (data.ts, data.ys.tolist(), data.volumes.sum()) == (None, U.tolist(), 6)


def checkpoint(values, order, degree=1):
    """The coefficients of a vector's components alternate, and are numbered in that order."""
    vector, count = np.empty_like(values), values.shape[1]
    vector[order] = values
    dofs = count * np.array(order)[CELLS][:, None, :] + np.arange(count)[:, None]
    items = (
        item(dofs.ravel()) + item(vector.ravel()) + item(np.arange(3) * 3 * count) + item([0, 1])
    )
    return (
        f'<Attribute ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="{degree}" '
        f'ElementCell="triangle" Name="u" Center="Other">{items}</Attribute>'
    )


def test_checkpoints_come_in_the_order_of_the_mesh():
    ys, orders = np.stack([U, -U, 2 * U], axis=-1), [[2, 0, 3, 1], [2, 0, 3, 1], [1, 3, 0, 2]]
    own = [grid(mesh() + checkpoint(ys[i], orders[i]), TIMES[i], f"u_{i}") for i in range(3)]
    assert_array_equal(read_snapshots(save(series(own))), ys)
    with pytest.raises(ValueError, match=r"checkpoint of a CG2 .*XDMFFile\.write"):
        read_snapshots(save(grid(mesh() + checkpoint(ys[0], orders[0], degree=2))))


def test_a_restart_that_renumbers_the_mesh():
    order = np.array([2, 0, 3, 1])
    again = mesh(NODES[order], np.argsort(order)[CELLS[::-1]])
    first = [grid(mesh() + field(y), t) for y, t in zip([U[0], -U[1]], TIMES, strict=False)]
    second = [grid(again + field(U[i, order]), TIMES[i]) for i in (1, 2)]
    for grids in [series(first + second)], [series(first), series(second)]:
        with pytest.warns(DataWarning, match="restart"):
            assert_array_equal(read_snapshots(save(*grids)), U)


def test_parts_in_time_and_times_in_parts():
    halves = [mesh(NODES[cell], [[0, 1, 2]]) for cell in CELLS]
    own = [
        [
            grid(halves[j] + field(U[i, j : j + 1], center="Cell"), TIMES[i], f"p{i}{j}")
            for j in (0, 1)
        ]
        for i in range(3)
    ]
    by_time = series(series(step, f"t{i}", "Spatial") for i, step in enumerate(own))
    by_part = series([series([step[j] for step in own], f"p{j}") for j in (0, 1)], kind="Spatial")
    for layout in (by_time, by_part):
        data = read_fields(save(layout))
        assert (data.ys.tolist(), data.volumes.tolist()) == (U[:, :2].tolist(), [3, 3])
        write_fields("b.pvd", data.ts, data.ys, like="a.xdmf")
        assert_array_equal(read_fields("b.pvd").volumes, [3, 3])


def test_data_items_of_every_kind():
    U.astype(">f8").tofile("a.bin")
    raw = 'Format="Binary" Precision="8" Endian="Big" Seek="32"'
    slab = text([[1, 0], [1, 1], [1, 4]]) + item(U)
    items = [
        text(U[1]),
        f'<DataItem Dimensions="4" {raw}>a.bin</DataItem>',
        f'<DataItem ItemType="HyperSlab" Dimensions="1 4">{slab}</DataItem>',
        '<DataItem Reference="XML">/Xdmf/Domain/DataItem[1]</DataItem>',
        f'<DataItem ItemType="Function" Function="JOIN($0)">{item(U[1])}</DataItem>',
    ]
    for own in items:
        assert_array_equal(read_snapshots(save(item(U[1]), grid(mesh() + field(own)))), U[1:2])
    formula = f'<DataItem ItemType="Function" Function="2 * $0">{item(U[1])}</DataItem>'
    path = save(grid(mesh() + field(formula) + field(U[0], "p")))
    assert_array_equal(read_snapshots(path, name="p"), U[:1])
    with pytest.raises(ValueError, match=r"XDMF DataItem of the type function 2 \* \$0"):
        read_snapshots(path, name="u")


def test_mixed_and_structured_meshes():
    stream = [4, 0, 1, 2, 2, 2, 0, 1, 5, 0, 1, 2, 3]
    mixed = grid(mesh(cells=stream, kind="Mixed") + field([1.0, 2, 3], center="Cell"))
    assert read_fields(save(mixed)).volumes.tolist() == [3, 0, 6]
    values = field(np.arange(6.0).reshape(1, 2, 3), center="Cell")
    for topology, geometry, arrays, volumes in [
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[0, 0, 0], [4, 2, 1]], [8] * 6),
        ("3DRectMesh", "VXVYVZ", [[0, 1, 3, 6], [0, 1, 3], [0, 1]], [1, 2, 3, 2, 4, 6]),
    ]:
        own = f'<Topology Type="{topology}" Dimensions="2 3 4"/><Geometry Type="{geometry}">'
        data = read_fields(save(grid(f"{own}{''.join(map(text, arrays))}</Geometry>{values}")))
        assert_array_equal(data.ys, [np.arange(6)])
        assert_allclose(data.volumes, volumes)


def test_a_missing_step_is_left_out_only_at_the_end():
    path = save(grid(mesh()), series(steps()))
    with h5py.File("a.h5", "a") as file:
        del file["data4"]
    with pytest.warns(DataWarning, match=r"cannot be read at 1 of the 3 times .*t = 2"):
        assert read_fields(path).ts.tolist() == TIMES[:2]
    with h5py.File("a.h5", "a") as file:
        file.move("data3", "data4")
    with pytest.raises(ValueError, match=r"needs /data3 in a\.h5"):
        read_fields(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('<xi:include xpointer="xpointer(//Nothing)"/>', "refers to //Nothing"),
        ('<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/*)"/>', "includes itself"),
        ("<Topology", "cannot be read in the XDMF format"),
    ],
)
def test_faults_in_the_xml_are_named(body, message):
    with pytest.raises(ValueError, match=message):
        read_snapshots(save(grid(body + field(U[0]))))
