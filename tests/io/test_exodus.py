import sys

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrom import read_fields, read_snapshots, write_fields
from jaxrom.core.warnings import DataWarning

pytestmark = pytest.mark.usefixtures("folder")
U = np.random.default_rng(0).random((3, 5))


def save(name="a.e", form="NETCDF3_64BIT_OFFSET", times=(0, 0.5, 2), **more):
    """A square of area 1 and a triangle of area 2, each a block."""

    def names(*words):
        return np.array(words, "S33").view("S1").reshape(len(words), -1)

    nodal = ["time_step", "num_nodes"]
    variables = {
        "time_whole": (["time_step"], np.array(times, float)),
        "eb_prop1": (["num_el_blk"], np.int32([10, 20])),
        "coordx": (["num_nodes"], np.array([0.0, 1, 1, 0, 5])),
        "coordy": (["num_nodes"], np.array([0.0, 0, 1, 1, 0])),
        "connect1": (["num_el_in_blk1", "num_nod_per_el1"], np.int32([[1, 2, 3, 4]])),
        "connect2": (["num_el_in_blk2", "num_nod_per_el2"], np.int32([[2, 5, 3]])),
        "name_nod_var": (["num_nod_var", "len_name"], names("disp_x", "disp_y")),
        "vals_nod_var1": (nodal, U),
        "vals_nod_var2": (nodal, -U),
        "name_elem_var": (["num_elem_var", "len_name"], names("stress", "damage")),
        "vals_elem_var1eb1": (["time_step", "num_el_in_blk1"], U[:, :1]),
        "vals_elem_var1eb2": (["time_step", "num_el_in_blk2"], U[:, 1:2]),
        "vals_elem_var2eb2": (["time_step", "num_el_in_blk2"], U[:, 2:3]),
    }
    with netCDF4.Dataset(name, "w", format=form) as file:
        for key, (axes, values) in (variables | more).items():
            for axis, length in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, None if axis == "time_step" else length)
            file.createVariable(key, values.dtype, axes)[:] = values
        file["connect1"].elem_type, file["connect2"].elem_type = "QUAD4", "tri3"
    return name


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_variables_by_their_names(form):
    path = save(form=form)
    data = read_fields(path, name="disp")
    assert_array_equal(data.ys, np.stack([U, -U], axis=-1))
    assert data.ts.tolist() == [0, 0.5, 2] and data.volumes.sum() == pytest.approx(3)
    assert_array_equal(read_snapshots(path, name="vals_nod_var2"), -U)
    for name, columns, volumes in ("stress", [0, 1], [1, 2]), ("damage", [2], [2]):
        data = read_fields(path, name=name)
        assert_array_equal(data.ys, U[:, columns])
        write_fields("b.pvd", data.ts, data.ys, like=path)
        assert data.volumes.tolist() == read_fields("b.pvd").volumes.tolist() == volumes


def test_a_restart_in_a_second_file():
    with pytest.warns(DataWarning, match="restart"):
        data = read_fields([save(), save("a.e-s002", times=(2, 3, 4))], name="disp_x")
    assert_array_equal(data.ts, [0, 0.5, 2, 3, 4])
    assert_array_equal(data.ys, [*U[:2], *U])


def test_one_processors_piece_is_refused():
    ids = {"el_blk_ids_global": (["num_el_blk"], np.int32([10, 20]))}
    path = save("a.e.4.0", node_num_map=(["num_nodes"], np.int32(range(5))), **ids)
    with pytest.raises(ValueError, match=r"piece of an Exodus file.*epu"):
        read_snapshots(path, name="disp_x")


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    assert_array_equal(read_snapshots(save(), name="vals_nod_var1"), U)
    with pytest.raises(ValueError, match=r"Exodus format.*jaxrom\[mesh\]"):
        read_snapshots("a.e", name="disp_x")
