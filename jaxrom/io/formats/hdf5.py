"""HDF5 files, and NetCDF-4, which is HDF5 with conventions and so needs no extra."""

import functools
import math
import posixpath
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.io.entry import Entry, Role, type_fault, unreadable
from jaxrom.io.formats import netcdf
from jaxrom.io.formats.fills import (
    NETCDF_DEFAULTS,
    SMALLEST_FILL,
    find_missing,
    read_marks,
    with_nan,
)
from jaxrom.io.formats.virtual import missing_source
from jaxrom.io.names import is_time

_PACKED = "is packed with scale_factor or add_offset. Unpack it, or save it as NetCDF."
_BROKEN_LINK = "is a link to {}, which is missing. Put that back where the link expects it."
_COMPLEX = ("real", "imag")


def list_datasets(path: Path) -> dict[str, Entry]:
    import h5py

    entries: dict[str, Entry] = {}
    coordinates: set[str] = set()
    with h5py.File(path, "r") as file:
        is_netcdf = "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4", ".cdf")
        for name, node, role in _walk(file):
            if isinstance(node, h5py.Dataset):
                entries.update(_entries(path, name, node, role, is_netcdf))
                group = posixpath.dirname(name)
                coordinates |= {posixpath.join(group, x) for x in netcdf.helpers_of(node.attrs)}
            else:
                target = getattr(node, "filename", node.path)
                entries[name] = unreadable((), _BROKEN_LINK.format(target), math.inf)
    for name in coordinates & entries.keys():
        entries[name] = entries[name]._replace(role=Role.ASIDE)
    return entries


def read_dataset(path: Path, name: str, field: str | None = None) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        values = np.asarray(file[name][() if field is None else field])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _walk(file: Any) -> Iterator[tuple[str, Any, Role]]:
    """Each dataset and broken link. Links come last, so that only what is new in them counts."""
    import h5py

    seen, links = {file["/"].id}, []

    def visit(name: str, node: Any, role: Role) -> Iterator[tuple[str, Any, Role]]:
        is_new = node.id not in seen
        seen.add(node.id)
        if isinstance(node, h5py.Dataset):
            yield name, node, role if is_new else Role.ASIDE
        elif isinstance(node, h5py.Group) and (is_new or not name):
            for child in node:
                link = node.get(child, getlink=True)
                if isinstance(link, h5py.HardLink):
                    yield from visit(posixpath.join(name, child), node[child], role)
                else:
                    links.append((posixpath.join(name, child), node.get(child), link))

    yield from visit("", file["/"], Role.PLAIN)
    for name, target, link in links:
        if target is None:
            yield name, link, Role.INNER
        else:
            yield from visit(name, target, Role.INNER)


def _entries(path: Path, name: str, node: Any, role: Role, is_netcdf: bool) -> dict[str, Entry]:
    import h5py

    dtype, shape = node.dtype, (0,) if node.shape is None else node.shape
    if dtype.names and dtype.names != _COMPLEX:
        return _record_fields(path, name, dtype, shape)
    if fault := type_fault(dtype["real"] if dtype.names else dtype):
        is_text = h5py.check_string_dtype(dtype) or h5py.check_ref_dtype(dtype)
        entry = unreadable(shape, fault, math.inf)
        return {name: entry._replace(role=Role.ASIDE) if is_text else entry}

    if _is_packed(node) and not is_netcdf:
        return {name: unreadable(shape, _PACKED)}
    if fault := missing_source(node):
        return {name: unreadable(shape, fault)._replace(role=role)}
    time_axis, times = _time(path, node)
    entry = Entry(
        shape,
        dtype.itemsize,
        _loader(path, node, name, is_netcdf),
        role=Role.ASIDE if node.is_scale else role,
        has_fills=bool(_marks(node, is_netcdf)),
        time_axis=time_axis,
        times=times,
    )
    return {name: entry}


def _is_packed(node: Any) -> bool:
    return bool(
        np.any(node.attrs.get("scale_factor", 1) != 1) or np.any(node.attrs.get("add_offset"))
    )


def _marks(node: Any, is_netcdf: bool) -> dict[str, np.ndarray]:
    return read_marks(node.attrs, _own_fill(node, is_netcdf)) if node.dtype.kind in "iuf" else {}


def _loader(path: Path, node: Any, name: str, is_netcdf: bool) -> Callable[[], np.ndarray]:
    """It gives the values that the stored ones stand for."""
    if _is_packed(node) and is_netcdf:
        return functools.partial(netcdf.read_variable, path, name)
    marks, sign = _marks(node, is_netcdf), {"_Unsigned": node.attrs.get("_Unsigned")}

    def load() -> np.ndarray:
        values, own = netcdf.with_sign(read_dataset(path, name), marks, sign)
        return with_nan(values, find_missing(values, own)) if own else values

    return load


def _record_fields(
    path: Path, name: str, dtype: np.dtype, shape: tuple[int, ...]
) -> dict[str, Entry]:
    whole = unreadable(shape, "holds records. Pass name= with one of their fields.")
    entries = {name: whole._replace(role=Role.ASIDE)}
    for field in dtype.names or ():
        kind, load = dtype[field], functools.partial(read_dataset, path, name, field)
        fault = type_fault(kind.base)
        role = Role.ASIDE if kind.base.kind == "S" else Role.INNER
        entry = Entry(shape + kind.shape, kind.base.itemsize, load, fault, role=role)
        entries[f"{name}/{field}"] = entry
    return entries


def _own_fill(node: Any, is_netcdf: bool) -> Any:
    if not abs(float(node.fillvalue)) < SMALLEST_FILL:
        return node.fillvalue
    return NETCDF_DEFAULTS.get(node.dtype.str[1:]) if is_netcdf and node.dtype.kind == "f" else None


def _time(path: Path, node: Any) -> tuple[int | None, Any]:
    """The axis that is labelled as time, and a function for its times, or for a step's own."""
    if "DIMENSION_LIST" in node.attrs:
        for axis, dimension in enumerate(node.dims):
            for scale in dimension.values():
                if netcdf.is_time_dimension(posixpath.basename(scale.name), scale.attrs):
                    # NetCDF writes a dataset of zeros for a dimension that has no values.
                    if b"not a netCDF variable" in bytes(scale.attrs.get("NAME", b"")):
                        return axis, lambda: None
                    return axis, _loader(path, scale, scale.name.lstrip("/"), is_netcdf=True)
    for owner in (node, node.parent):
        for name in owner.attrs:
            if is_time(name) or name == "timestamp":
                times = np.ravel(owner.attrs[name])
                if times.dtype.kind in "iuf":
                    return None, times.copy
    return None, lambda: None
