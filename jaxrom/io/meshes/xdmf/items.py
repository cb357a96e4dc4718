"""The numbers of a DataItem: in the XML, in HDF5 or in a raw file."""

import math
import re
from typing import Any

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.formats.virtual import require_sources
from jaxrom.io.meshes.xdmf.document import Element
from jaxrom.runtime.memory import require_room

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_JOIN = re.compile(r"(?i)\s*JOIN\s*\(([\s$\d,]+)\)\s*")


def shape_of(element: Element) -> tuple[int, ...]:
    return tuple(map(int, element.get("Dimensions").split()))


def identity(item: Element) -> tuple:
    """What is equal for two elements that give the same numbers."""
    inside = tuple(map(identity, item.children("DataItem")))
    return item.source.path.parent.absolute(), tuple(item.xml.items()), item.text, inside


def read_item(item: Element, selection: tuple[slice, ...] = ()) -> np.ndarray:
    kind, inside = item.kind("ItemType", "uniform"), item.children("DataItem")
    if kind == "hyperslab":
        starts, strides, counts = read_item(inside[0]).astype(int).reshape(3, -1).tolist()
        own = [slice(a, a + s * n, s) for a, s, n in zip(starts, strides, counts, strict=True)]
        return read_item(inside[1], tuple(own))[selection]
    if kind == "function" and (joined := _JOIN.fullmatch(item.get("Function"))):
        columns = [read_item(inside[int(i)]) for i in re.findall(r"\d+", joined[1])]
        return np.stack([column.ravel() for column in columns], axis=-1)[selection]
    if kind != "uniform":
        raise Refusal(
            f"{item.source.path} has an XDMF DataItem of the type {kind} "
            f"{item.get('Function')}, which jaxrom does not read. Write plain arrays, or save "
            "the series from ParaView as .pvd."
        )
    form = item.get("Format", default="XML").upper()
    if form.startswith(("HDF", "H5")):
        return _from_hdf5(item, selection)
    values = _from_binary(item) if form == "BINARY" else _from_text(item)
    return values.reshape(shape_of(item) or -1)[selection] if selection else values


def _dtype(item: Element, precision: str) -> np.dtype:
    name = item.get("NumberType", "DataType", default="Float").lower()
    size = "1" if name.endswith("char") else item.get("Precision", default=precision)
    return np.dtype(_KINDS.get(name, "f") + size)


def _from_text(item: Element) -> np.ndarray:
    """XDMF's default of single precision would drop digits that are there."""
    return np.array(item.text.split(), float).astype(_dtype(item, "8"))


def _from_binary(item: Element) -> np.ndarray:
    file, count = item.source.beside(item.text), math.prod(shape_of(item))
    order: Any = {"big": ">", "little": "<"}.get(item.get("Endian").lower(), "=")
    dtype, start = _dtype(item, "4").newbyteorder(order), int(item.get("Seek", default="0"))
    if item.get("Compression", default="Raw").lower() != "raw":
        raise Refusal(f"{file} is compressed XDMF data, which jaxrom does not read. Write it raw.")
    if start + count * dtype.itemsize > file.stat().st_size:
        raise Refusal(
            f"{file} ends before the {count} values that the XDMF file {item.source.path} "
            "promises, so it is truncated. Copy it again."
        )
    return np.fromfile(file, dtype, count, offset=start)


def _from_hdf5(item: Element, selection: tuple[slice, ...]) -> np.ndarray:
    """In the dataset's own precision, whatever the XML says."""
    import h5py

    # The colon of a drive's letter is not the one before the dataset.
    colon = item.text.index(":", 2)
    path, name = item.source.beside(item.text[:colon]), item.text[colon + 1 :].strip()
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if name not in file:
            raise Refusal(
                f"The XDMF file {item.source.path} needs {name} in {path}, which is missing. "
                "Check that both are from one run, and that it closed them."
            )
        require_sources(data := file[name])
        if len(selection) == data.ndim:
            return data[selection]
        require_room(data.nbytes, f"{path} declares {name} of shape {data.shape}")
        return data[()].reshape(shape_of(item))[selection] if selection else data[()]
