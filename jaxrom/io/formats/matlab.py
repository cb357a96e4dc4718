"""MATLAB's binary files. What a struct or a cell holds is named as in MATLAB: run.u, steps{3}."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxrom.io.entry import Entry, Role, unreadable
from jaxrom.io.formats.hdf5 import read_dataset
from jaxrom.runtime.memory import require_room

_NUMERIC = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# Where version 5 keeps the contents of tables, time series and other objects, as bytes.
_OBJECT_STORE = "__function_workspace__"
Named = Iterator[tuple[str, Entry]]


def list_version_5(path: Path) -> dict[str, Entry]:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def load_numbers(name: str, dtype: np.dtype) -> np.ndarray:
        values = load(name)
        # MATLAB stores whole-valued doubles as integers. SciPy's own cure drops imaginary parts.
        return values if np.iscomplexobj(values) else values.astype(dtype, copy=False)

    entries = {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if name == _OBJECT_STORE:
            entries[name] = _other("object", shape)._replace(hidden_size=math.prod(shape) / 8)
        elif kind in _NUMERIC:
            dtype = np.dtype(_NUMERIC[kind])
            read = functools.partial(load_numbers, name, dtype)
            entries[name] = Entry(shape, dtype.itemsize, read, padded=True)
        elif kind in ("struct", "cell"):
            # SciPy cannot list what these hold without reading them.
            require_room(path.stat().st_size, f"{path} holds a MATLAB {kind}")
            entries.update(_contents(name, load(name)))
        else:
            entries[name] = _other(kind, shape)
    return entries


def _contents(name: str, value: Any) -> Named:
    if scipy.sparse.issparse(value):
        yield name, _other("sparse", value.shape)
    elif type(value) is not np.ndarray:
        yield name, _other("object", np.shape(value))
    elif value.dtype.names:
        yield name, _other("struct", value.shape)
        for number, record in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _contents(f"{owner}.{field}", record[field])
    elif value.dtype == object:
        yield name, _other("cell", value.shape)
        for number, item in enumerate(value.ravel(order="F"), 1):
            yield from _contents(f"{name}{{{number}}}", item)
    elif value.dtype.kind in "biufc":
        # Here SciPy does not tell integers from the doubles that MATLAB stored as such.
        numbers = value if value.dtype.kind in "fc" else value.astype(float)
        entry = Entry(value.shape, numbers.itemsize, lambda: numbers, padded=True, role=Role.INNER)
        yield name, entry
    else:
        yield name, _other("char", value.shape)


def list_version_7(path: Path) -> dict[str, Entry]:
    """Version 7.3 is HDF5, with the axes in reverse."""
    import h5py

    def load(location: str) -> np.ndarray:
        return read_dataset(path, location).T

    def visit(name: str, node: Any, role: Role) -> Named:
        kind = node.attrs.get("MATLAB_class", b"cell")  # The fields of struct arrays have none.
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_sparse" in node.attrs:
            yield name, _other("sparse", (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1))
        elif isinstance(node, h5py.Group):
            yield name, _other("struct", (1, 1))
            for field, child in node.items():
                yield from visit(f"{name}/{field}", child, role)
        elif node.attrs.get("MATLAB_empty"):
            yield name, Entry((0, 0), 8, lambda: np.empty((0, 0)), role=Role.ASIDE)
        elif h5py.check_ref_dtype(node.dtype):
            yield name, _other("cell", node.shape[::-1])
            for number, reference in enumerate(node[()].ravel(), 1):
                yield from visit(f"{name}{{{number}}}", node.file[reference], Role.INNER)
        elif kind in _NUMERIC:
            read = functools.partial(load, node.name)
            yield name, Entry(node.shape[::-1], node.dtype.itemsize, read, padded=True, role=role)
        else:
            # The contents of such objects are kept apart, in a form that is not documented.
            size = math.inf if kind in ("table", "timetable", "timeseries") else None
            yield name, _other(kind, node.shape[::-1])._replace(hidden_size=size)

    entries: dict[str, Entry] = {}
    with h5py.File(path, "r") as file:
        for name, node in file.items():
            if not name.startswith("#"):
                entries.update(visit(name, node, Role.PLAIN))
    return entries


def _other(kind: str, shape: tuple[int, ...]) -> Entry:
    if kind in ("struct", "cell"):
        entry = unreadable(shape, f"is a MATLAB {kind}. Pass name= with an array in it.")
    else:
        described = "sparse matrix" if kind == "sparse" else kind
        fault = f"is a MATLAB {described}. Save the snapshots as a full numeric array of their own."
        entry = unreadable(shape, fault)
    is_operator = kind == "sparse" and shape[0] == shape[1]
    is_aside = is_operator or kind in ("struct", "cell", "char")
    return entry._replace(role=Role.ASIDE) if is_aside else entry
