import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import Solution, pod, read_fields, read_snapshots
from jaxrom.core.warnings import DataWarning

pytestmark = pytest.mark.usefixtures("folder")
STATES = np.random.default_rng(0).standard_normal((4, 3, 5))
TIMES = [0.0, 6, 12, 24]
LAND = np.broadcast_to(np.eye(3, 5, dtype=bool), STATES.shape)
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def save(form, values=STATES, kind="f8", axes="when y x", name="run.nc", fill=None, **attributes):
    with netCDF4.Dataset(name, "w", format=form) as file:
        for axis, length in zip(axes.split(), values.shape, strict=True):
            file.createDimension(axis, length)
        when = file.createVariable("when", "f8", ["when"])
        when[:], when.units = TIMES[: len(when)], "hours since 2000-01-01"
        file.createVariable("depth", "f8", ["y", "x"])[:] = 1
        u = file.createVariable("u", kind, axes.split(), fill_value=fill)
        u.setncatts({"coordinates": "depth", **attributes})
        u[:] = values
    return name


@pytest.mark.parametrize("form", FORMATS)
def test_the_variable_its_times_and_their_axis(form):
    data = read_fields(save(form, np.moveaxis(STATES, 0, -1), axes="y x when"))
    assert_array_equal(data.ys, STATES, strict=True)
    assert_array_equal(data.ts, TIMES)
    files = [save(form, name="a1.nc"), save(form, STATES[:2], name="a2.nc")]
    assert_array_equal(read_snapshots(files), [*STATES, *STATES[:2]])


@pytest.mark.parametrize("form", FORMATS[::3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fill": -999.0},
        {"fill": np.nan},
        {"kind": "f4", "missing_value": np.float32(1e20)},
        {"kind": "i2", "fill": -32768, "scale_factor": 1e-3, "add_offset": 1.0},
    ],
)
def test_land_is_masked_and_gives_a_pod(form, options):
    with pytest.warns(DataWarning, match="3 of the 15 entries"):
        data = read_fields(save(form, np.ma.masked_array(STATES, LAND), **options))
    assert_array_equal(data.ys.mask, LAND)
    assert np.isnan(data.ys.data[LAND]).all()
    expected = np.linalg.svd(STATES[:, ~LAND[0]], compute_uv=False)
    for given in (data, data.ys, Solution(data.ts, data.ys)):
        assert_allclose(pod(given, rank=2).singular_values, expected, atol=5e-3)


@pytest.mark.parametrize(
    "marks", [{"_FillValue": -99.9}, {"missing_value": [7, -99.9]}, {"valid_range": [-9.0, 9.0]}]
)
def test_gaps_that_move_become_nan(marks):
    with h5py.File("run.h5", "w") as file:
        file["u"] = np.where(STATES > 1, -99.9, STATES).astype("f4")
        file["u"].attrs.update(marks)
    with pytest.warns(DataWarning, match="fill values"):
        assert_array_equal(np.isnan(read_snapshots("run.h5")), STATES > 1)


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_cut_short_is_refused(form):
    path = Path(save(form))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        read_snapshots(path)


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert_array_equal(read_snapshots(save("NETCDF4", fill=-999.0)), STATES, strict=True)
    for file in (save(FORMATS[0]), save("NETCDF4", kind="i2", scale_factor=0.1, name="b.nc")):
        with pytest.raises(ValueError, match=r'NetCDF.*pip install "jaxrom\[netcdf\]"'):
            read_snapshots(file)


@pytest.mark.parametrize("form", FORMATS[::3])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5}])
def test_packed_times_and_unsigned_bytes(form, packing):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("time", 2), file.createDimension("x", 3)
        times = file.createVariable("time", "i4", ["time"])
        times.setncatts({"scale_factor": 0.01, "add_offset": 5.0})
        times[:] = [5.5, 6]
        u = file.createVariable("u", "i1", ["time", "x"], fill_value=-1)
        u.setncatts({"_Unsigned": "true", "valid_range": np.int8([0, -6]), **packing})
        u.set_auto_maskandscale(False)
        u[:] = np.uint8([[1, 200, 255], [128, 250, 252]]).view("i1")
    with pytest.warns(DataWarning, match="masked"):
        data = read_fields("a.nc")
    assert_allclose(data.ts, [5.5, 6])
    expected = np.array([[1, 200, np.nan], [128, 250, np.nan]]) * packing.get("scale_factor", 1)
    assert_array_equal(data.ys.data, expected)


def test_a_time_that_comes_twice_is_named():
    with h5py.File("a.h5", "w") as file:
        file["u"], file["t"] = STATES, [0, 1, 1, 2]
    with pytest.warns(DataWarning, match="1 and 2 are at the same time"):
        assert_array_equal(read_fields("a.h5").ys, STATES)


@pytest.mark.parametrize("fault", ["file", "dataset", "short", "unmapped"])
def test_a_virtual_dataset_with_a_part_missing(fault):
    def build(steps):
        layout = h5py.VirtualLayout(STATES.shape, float)
        for step in steps:
            with h5py.File(f"run/{step}.h5", "w") as file:
                layout[step] = h5py.VirtualSource(f"{step}.h5", "u", STATES[step].shape)
                file["u"] = STATES[step]
        with h5py.File("run/all.h5", "w") as file:
            file.create_virtual_dataset("u", layout)

    Path("run").mkdir()
    build(range(4))
    assert_array_equal(read_snapshots("run/all.h5"), STATES)
    if fault == "unmapped":
        build(range(3))
    elif fault == "file":
        Path("run/1.h5").unlink()
    else:
        with h5py.File("run/1.h5", "w") as file:
            file["v" if fault == "dataset" else "u"] = STATES[1, :2]
    with pytest.raises(ValueError, match=r"virtual dataset .*(1\.h5|only 45 of its 60)"):
        read_snapshots("run/all.h5")
