"""Arrays as other libraries hand them over: labelled, masked, big-endian, or still in a file."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

_TIME_DIMENSIONS = ("time", "Time", "t")


def from_other_library(value: Any, time_axis: int = 0, span: Any = ...) -> Any:
    """A NumPy array in native byte order, masked only if its mask hides something.

    An xarray Dataset gives a dict of them. What no such library made is returned as it is.
    `span` is the part of an HDF5 or NetCDF dataset to read.
    """
    library = type(value).__module__.split(".")[0]
    if library == "xarray":
        if isinstance(value, sys.modules["xarray"].Dataset):
            return {name: from_other_library(value[name], time_axis) for name in value.data_vars}
        value = _from_xarray(value, time_axis)
    elif library == "pandas" and hasattr(value, "to_numpy"):
        value = _from_pandas(value)
    elif library == "netCDF4":
        value = value[span]  # np.asarray would drop the mask.
    elif type(value).__name__ == "netcdf_variable":  # SciPy's.
        value = mask_fills(value[...], vars(value))
    elif library == "h5py" and hasattr(value, "shape"):
        value = mask_fills(value[span], value.attrs)
    elif scipy.sparse.issparse(value):
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return value
    if isinstance(value, np.matrix) or (np.ma.isMaskedArray(value) and not np.ma.is_masked(value)):
        value = np.asarray(value)
    return value if value.dtype.isnative else value.astype(value.dtype.newbyteorder("="))


def _from_xarray(array: Any, time_axis: int) -> np.ndarray:
    values = array.to_numpy()
    time = next((name for name in _TIME_DIMENSIONS if name in array.dims), None)
    if time and time_axis == 0:
        values = np.moveaxis(values, array.dims.index(time), 0)
    if values.dtype.kind not in "iufc":
        return values
    # NaN is xarray's mask. The attributes are still there if it was told not to decode them.
    return mask_fills(np.ma.masked_array(values, np.isnan(values)), array.attrs)


def mask_fills(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    for mark in ("_FillValue", "missing_value"):
        if mark in attributes:
            fills = np.asarray(attributes[mark], values.dtype)
            is_fill = np.isin(values, fills) | (np.isnan(values) & np.isnan(fills).any())
            values = np.ma.masked_where(is_fill, values, copy=False)
    return values


def _from_pandas(table: Any) -> np.ndarray:
    values = table.to_numpy()
    kinds = {dtype.kind for dtype in (table.dtypes if table.ndim == 2 else [table.dtype])}
    if values.dtype == object and kinds <= set("biuf"):  # Columns that allow pd.NA.
        return table.to_numpy(float, na_value=np.nan)
    return values


def without_mask(snapshots: Any, name: str, skipped: int = 0) -> Any:
    """Snapshots with 0 under a mask that is the same at all times. No mode then reaches there.

    For errors, the snapshots after the first are numbered from `skipped` + 1.
    """
    if not np.ma.isMaskedArray(snapshots):
        return snapshots
    mask = np.ma.getmaskarray(snapshots)
    if mask.all():
        raise ValueError(f"Every value of {name} is masked or missing. Check the mask.")
    if mask.ndim < 2 or not (mask == mask[0]).all():
        extra = (mask & ~mask.all(axis=0)).reshape(len(mask), -1).any(axis=1)
        number = skipped + np.argmax(extra) if np.argmax(extra) else 0
        raise ValueError(
            f"Snapshot {number} of {name} is masked or NaN where others are not. Only a "
            "mask that is the same at all times is left out: fill the gaps, drop such snapshots, "
            "or mask those entries throughout."
        )
    return snapshots.filled(0)


def as_times(ts: Any) -> Any:
    """Times as plain numbers, and a column or a row of them as a vector."""
    if ts is None:
        raise TypeError("ts is None. If the file gave no times, pass your own.")
    ts = from_other_library(ts)
    if np.ma.isMaskedArray(ts):
        raise ValueError("Some of ts are masked or NaN. Drop those times and their snapshots.")
    first = ts[0] if isinstance(ts, list | tuple) and ts else ts
    if isinstance(first, np.ndarray) and first.dtype == object and first.size:
        first = first.flat[0]
    is_clock = isinstance(first, np.ndarray | np.generic) and first.dtype.kind in "mM"
    if is_clock or hasattr(first, "total_seconds") or hasattr(first, "strftime"):
        raise TypeError(
            "ts holds timedelta or datetime values. Give numbers in the model's unit of time, such "
            'as (ts - ts[0]) / np.timedelta64(1, "s").'
        )
    if getattr(ts, "ndim", 1) == 2 and 1 in ts.shape:
        return ts.reshape(-1)
    return ts
