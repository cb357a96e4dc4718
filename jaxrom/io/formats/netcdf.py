"""NetCDF through xarray: the classic formats, and packed variables of any."""

import functools
import posixpath
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.io.entry import Entry, Role, import_extra, type_fault
from jaxrom.io.formats.fills import NETCDF_DEFAULTS, find_missing, read_marks, with_nan
from jaxrom.io.names import is_time

CLASSIC_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_PACKING = ("scale_factor", "add_offset")


def list_variables(path: Path) -> dict[str, Entry]:
    entries = {}
    with open_dataset(path) as dataset:
        variables = dataset.variables
        coordinates = {*dataset.dims}.union(*(helpers_of(x.attrs) for x in variables.values()))
        time_dimensions = {
            name
            for name in dataset.dims
            if is_time_dimension(name, variables[name].attrs if name in variables else {})
        }
        for name, variable in variables.items():
            fault = type_fault(variable.dtype)
            entry = Entry(
                variable.shape,
                variable.dtype.itemsize,
                functools.partial(read_variable, path, name),
                fault,
                role=Role.ASIDE if fault or name in coordinates else Role.PLAIN,
                has_fills=True,
            )
            if time := next((x for x in variable.dims if x in time_dimensions), None):
                entry = entry._replace(time_axis=variable.dims.index(time))
                if time in variables:
                    entry = entry._replace(times=functools.partial(read_variable, path, time))
            entries[name] = entry
    return entries


def read_variable(path: Path, name: str) -> np.ndarray:
    """Unpacked, and with NaN for what is missing."""
    group, name = posixpath.split(name)
    with open_dataset(path, group) as dataset:
        stored, attributes = np.array(dataset.variables[name]), dataset.variables[name].attrs
    import xarray

    # Read with the other sign, the default fill lies among the values.
    unwritten = None if "_Unsigned" in attributes else NETCDF_DEFAULTS.get(stored.dtype.str[1:])
    stored, marks = with_sign(stored, read_marks(attributes, unwritten), attributes)
    packing = {key: attributes[key] for key in _PACKING if key in attributes}
    packed = xarray.Dataset({"values": ([f"axis{i}" for i in range(stored.ndim)], stored, packing)})
    # xarray itself knows neither valid ranges nor NetCDF's default fill.
    return with_nan(xarray.decode_cf(packed)["values"].to_numpy(), find_missing(stored, marks))


def with_sign(
    stored: np.ndarray, marks: dict[str, np.ndarray], attributes: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Integers and the marks for them, with the sign that `_Unsigned` gives them."""
    kind = {"true": "u", "false": "i"}.get(_text(attributes, "_Unsigned").lower())
    if stored.dtype.kind not in "iu" or kind is None:
        return stored, marks
    meant = np.dtype(f"{stored.dtype.str[0]}{kind}{stored.itemsize}")
    own = {key: x.astype(meant) if x.dtype.kind in "iu" else x for key, x in marks.items()}
    return stored.view(meant), own


def helpers_of(attributes: Mapping[str, Any]) -> set[str]:
    """The variables that this one names as its coordinates or their bounds."""
    return {name for key in ("coordinates", "bounds") for name in _text(attributes, key).split()}


def is_time_dimension(name: str, attributes: Mapping[str, Any]) -> bool:
    is_marked = _text(attributes, "axis") == "T" or " since " in _text(attributes, "units")
    return is_marked or is_time(name) or name == "time_step"


def _text(attributes: Mapping[str, Any], key: str) -> str:
    value = attributes.get(key)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def open_dataset(path: Path, group: str = "") -> Any:
    with path.open("rb") as file:
        start = file.read(4)
    reason = f"{path} is a {'classic' if start in CLASSIC_MARKS else 'packed'} NetCDF file"
    xarray = import_extra("xarray", "netcdf", reason)
    if start in CLASSIC_MARKS[:2]:  # SciPy notices when such a file is cut short.
        return xarray.open_dataset(path, engine="scipy", decode_cf=False)
    import_extra("netCDF4", "netcdf", reason)
    # libnetcdf reads zeros past the end of a classic file, but not past the end of a buffer.
    source = np.memmap(path, mode="r").data if start in CLASSIC_MARKS else path
    return xarray.open_dataset(source, engine="netcdf4", decode_cf=False, group=group or None)
