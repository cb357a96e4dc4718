"""Arrays as NumPy's masks, xarray, pandas, netCDF4 and SciPy hand them over."""

import datetime
import io

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import Solution, pod
from jaxrom.core.warnings import DataWarning

STATES = np.random.default_rng(0).standard_normal((5, 7))
TIMES = np.arange(5.0)
SEA = np.arange(7) % 3 > 0
MASKED = np.ma.masked_array(np.where(SEA, STATES, 1e20), np.tile(~SEA, (5, 1)))


def variable(values):
    file = netCDF4.Dataset("memory", "w", memory=1024)
    file.createDimension("t", 5), file.createDimension("x", 7)
    file.createVariable("u", "f8", ["t", "x"])[:] = values
    return file["u"]


def dataset(values):
    file = h5py.File(io.BytesIO(), "w")
    file["u"] = values.filled(-999.0)
    file["u"].attrs["_FillValue"] = -999.0
    return file["u"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: y.astype(">f8"),
        lambda y: np.ma.masked_array(y, False),
        lambda y: xr.DataArray(y, dims=["time", "x"]),
        lambda y: xr.DataArray(y.T, dims=["x", "time"]),
        lambda y: [xr.DataArray(state) for state in y],
        lambda y: pd.DataFrame(y),
        lambda y: pd.DataFrame(y).convert_dtypes(),
        lambda y: scipy.sparse.csr_matrix(y),
        lambda y: scipy.sparse.csr_matrix(y).todense(),
        variable,
    ],
)
def test_as_a_plain_array_gives(wrap):
    plain = pod(STATES, rank=3, center=True)
    assert_allclose(pod(wrap(STATES), rank=3, center=True).modes, plain.modes, atol=1e-13)
    assert_array_equal(Solution(TIMES, wrap(STATES)).ys, STATES)
    assert_allclose(plain.encode(wrap(STATES)), plain.encode(STATES), atol=1e-13)


def test_a_dataset_is_a_dict_of_states():
    data = xr.Dataset({"u": (["time", "x"], STATES), "p": (["x", "time"], STATES.T)})
    basis = pod(data, rank=5)
    assert_allclose(basis.decode(basis.encode(data.isel(time=2)))["p"], STATES[2], atol=1e-13)
    assert_array_equal(Solution(TIMES, data).ys["p"], STATES)


@pytest.mark.parametrize("center", [False, True, 3.0])
@pytest.mark.parametrize(
    "wrap", [lambda y: y, list, xr.DataArray, variable, dataset, lambda y: iter([y[:2], y[2:]])]
)
def test_a_mask_that_stays_is_left_out(wrap, center):
    weights = np.ma.masked_array(np.arange(7.0), ~SEA)
    basis = pod(wrap(MASKED), rank=3, center=center, weights=weights)
    sea = pod(STATES[:, SEA], rank=3, center=center, weights=weights.compressed())
    assert_allclose(basis.modes[:, SEA], sea.modes, atol=1e-12)
    assert_allclose(basis.modes[:, ~SEA], 0, atol=1e-14)
    assert_allclose(basis.encode(MASKED), sea.encode(STATES[:, SEA]), atol=1e-12)


def test_other_masks_are_refused():
    moving = MASKED.copy()
    moving[3, 1] = np.ma.masked
    for call in (lambda: pod(moving, rank=2), lambda: Solution(TIMES, moving)):
        with pytest.raises(ValueError, match=r"Snapshot 3 .* masked"):
            call()
    with pytest.raises(ValueError, match="masked or NaN where the basis is not"):
        pod(MASKED, rank=2).encode(moving[3])
    with pytest.raises(ValueError, match="mask of chunk 3"):
        pod((y[None] for y in moving), rank=2)
    with pytest.raises(ValueError, match="Every value"):
        pod(np.ma.masked_all((3, 4)), rank=1)


def test_a_lumped_mass():
    mass = scipy.sparse.csr_matrix(np.diag(np.arange(1.0, 8)) + np.eye(7, k=1) + np.eye(7, k=-1))
    expected = pod(STATES, rank=3, weights=mass.toarray().sum(axis=1)).modes
    for lumped in (mass.sum(axis=1), mass.sum(axis=0), np.asarray(mass.sum(axis=1))):
        assert_allclose(pod(STATES, rank=3, weights=lumped).modes, expected)


@pytest.mark.parametrize(
    "ts", [TIMES[:, None], TIMES[None], TIMES.astype(">f4"), pd.Index(TIMES), xr.DataArray(TIMES)]
)
def test_times(ts):
    assert_array_equal(Solution(ts, STATES).ts, TIMES)


@pytest.mark.parametrize(
    "ts",
    [
        np.arange(5).astype("timedelta64[h]"),
        xr.DataArray(pd.date_range("2000", periods=5)),
        pd.date_range("2000", periods=5, tz="UTC"),
        [datetime.timedelta(day) for day in range(5)],
    ],
)
def test_times_with_units_are_refused(ts):
    with pytest.raises(TypeError, match="timedelta or datetime"):
        Solution(ts, STATES)


def test_a_flat_vector_is_no_snapshots():
    with pytest.raises(ValueError, match=r"shape \(35,\), with no axis"):
        pod(STATES.ravel(), rank=1)
    with pytest.warns(DataWarning, match="each state is one number"):
        pod(STATES.reshape(-1, 1), rank=1)
