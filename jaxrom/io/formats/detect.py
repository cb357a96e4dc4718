"""Telling a file's format, by its first bytes where they say, and else by its name."""

import codecs
import math
from pathlib import Path

import numpy as np

from jaxrom.io.entry import Entry, Refusal, Role, reading, unreadable
from jaxrom.io.formats import hdf5, matlab, netcdf, numpy_files
from jaxrom.io.formats.others import refuse_other_formats
from jaxrom.io.meshes.formats import IN_CONTAINERS, format_of
from jaxrom.io.text import list_text

_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nc")


def list_arrays(path: Path) -> dict[str, Entry]:
    """The file's arrays by name; "" names the whole of a file."""
    import h5py  # It is slow to import, and most programs read no files.

    # A case's .foam file is empty as a rule.
    is_case = path.is_dir() or path.suffix.lower() in (".foam", ".openfoam")
    if is_case and (kind := format_of(path)):
        return kind.list_arrays(path)
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError(f"{path} is empty. Check that whatever wrote it finished.")
    with reading(path):
        if start.startswith(np.lib.format.MAGIC_PREFIX):
            return numpy_files.list_npy(path)
        if start.startswith(b"PK\x03\x04"):
            return numpy_files.list_npz(path)
        if start.startswith(b"MATLAB 7.3") and h5py.is_hdf5(path):
            return matlab.list_version_7(path)
        if start.startswith(netcdf.CLASSIC_MARKS):
            return _with_fields(path, netcdf.list_variables(path))
        if h5py.is_hdf5(path):
            return _with_fields(path, hdf5.list_datasets(path))
    if start.startswith(b"\x80") and start[1:2] in b"\x02\x03\x04\x05":
        raise ValueError(f"{path} {numpy_files.PICKLED}")
    refuse_other_formats(path, start)
    if _is_binary_matlab(path, start):
        with reading(path):
            return matlab.list_version_5(path)
    if kind := format_of(path):
        return kind.list_arrays(path)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path} does not start as a {path.suffix} file does, so it is damaged or misnamed. "
            "Save or copy it again."
        )
    return list_text(path)


def _with_fields(path: Path, stored: dict[str, Entry]) -> dict[str, Entry]:
    """VTKHDF and Exodus have fields, which need pyvista, and arrays, which open by their names."""
    kind = format_of(path, IN_CONTAINERS)
    if kind is None:
        return stored
    aside = {name: entry._replace(role=Role.ASIDE) for name, entry in stored.items()}
    try:
        fields = kind.list_arrays(path)
    except Refusal as error:
        return {kind.name: unreadable((), f"is not read. {error}", math.inf)} | aside
    return fields | {name: entry for name, entry in aside.items() if name not in fields}


def _is_binary_matlab(path: Path, start: bytes) -> bool:
    """Octave, and MATLAB's save -ascii, write text under the same extension."""
    if start.startswith(b"MATLAB 5.0 MAT-file"):
        return True
    is_text = b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return path.suffix.lower() == ".mat" and (b"MATLAB".startswith(start[:6]) or not is_text)
