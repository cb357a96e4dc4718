"""The values that a variable's attributes mark as missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

_FILLS = {"fillvalue", "missingvalue", "nodata", "nodatavalue"}
_RANGES = {"validrange", "validmin", "validmax"}
# What NetCDF leaves where nothing was written. In single bytes it is an ordinary value.
NETCDF_DEFAULTS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
NETCDF_DEFAULTS |= {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
# HDF5's own fill is 0 unless set. A small one may well be a value too.
SMALLEST_FILL = 999


def read_marks(attributes: Mapping[str, Any], unwritten: Any = None) -> dict[str, np.ndarray]:
    """The attributes that mark values. `unwritten` is the fill if they give none."""
    marks = {}
    for name in attributes:
        plain = name.lower().replace("_", "").replace(" ", "")
        if plain in _FILLS | _RANGES:
            value = np.ravel(attributes[name])
            if value.dtype.kind in "iuf" and value.size:
                marks[plain] = value
    if unwritten is not None:
        marks.setdefault("fillvalue", np.ravel(unwritten))
    return marks


def find_missing(stored: np.ndarray, marks: dict[str, np.ndarray]) -> Bool[np.ndarray, "..."]:
    missing = np.zeros(stored.shape, bool)
    for name, values in marks.items():
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):  # A double -999.9 is not the single that was stored.
                values = values.astype(stored.dtype)
        if name in _FILLS:
            missing |= np.isin(stored, values)
        # A range in floats beside packed integers is that of the unpacked values.
        elif (values.dtype.kind == "f") == (stored.dtype.kind == "f"):
            missing |= (stored < values[0]) & (name != "validmax")
            missing |= (stored > values[-1]) & (name != "validmin")
    return missing


def with_nan(values: np.ndarray, missing: Bool[np.ndarray, "..."]) -> np.ndarray:
    return np.where(missing, np.nan, values) if missing.any() else values
