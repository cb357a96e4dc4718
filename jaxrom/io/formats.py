"""What arrays a file holds. Those of binary files are listed from their headers, unread."""

import contextlib
import functools
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from jaxrom.io.table import read_table

_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5")
_MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_PICKLED = (
    "holds pickled Python objects, which jaxrom never loads because they can run code. Save a "
    "plain array of numbers instead: np.stack the states first."
)
_PACKED = "is packed with scale_factor or add_offset. Unpack it with a NetCDF library first."
# What the readers of NumPy, SciPy and h5py raise on bytes that they do not expect.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, OSError, EOFError, RuntimeError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError),
)


class Entry(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    fault: str | None = None  # Why it cannot be snapshots.
    padded: bool = False  # Whether the format stores a vector as a matrix.

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.itemsize


def list_arrays(path: Path) -> dict[str, Entry]:
    """The file's arrays by name; "" names the whole of a file. Its first bytes tell its format."""
    import h5py  # It is slow to import, and most programs read no files.

    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise ValueError(f"{path} is empty. Check that whatever wrote it finished.")
    with reading(path):
        if start.startswith(np.lib.format.MAGIC_PREFIX):
            return {"": _numpy_entry(lambda: path.open("rb"))}
        if start.startswith(b"PK\x03\x04"):
            return _npz(path)
        if h5py.is_hdf5(path):
            return _hdf5(path, matlab=start.startswith(b"MATLAB 7.3"))
        if start.startswith(b"MATLAB 5.0 MAT-file") or path.suffix.lower() == ".mat":
            return _mat(path)
    if start.startswith(b"\x80") and start[1:2] in b"\x02\x03\x04\x05":
        raise ValueError(f"{path} {_PICKLED}")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path} does not start as a {path.suffix} file does, so it is damaged or misnamed. "
            "Save or copy it again."
        )
    table = read_table(path)
    entries = {"": Entry(table.values.shape, table.values.itemsize, table.whole, padded=True)}
    for heading in table.headings:
        if heading and table.headings.count(heading) == 1:
            column = functools.partial(table.values.take, table.headings.index(heading), axis=1)
            entries[heading] = Entry(table.values.shape[:1], table.values.itemsize, column)
    return entries


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a library's complaint about a file into one that names it."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} cannot be read, and is likely truncated or damaged ({error!s:.150}). Save or "
            "copy it again, and check that no program is still writing it."
        ) from error


def _numpy_entry(open_file: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]) -> Entry:
    def load() -> np.ndarray:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with open_file() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return Entry(shape, dtype.itemsize, load, _PICKLED if dtype.hasobject else _fault(dtype))


def _npz(path: Path) -> dict[str, Entry]:
    @contextlib.contextmanager
    def open_member(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if not any(member.endswith(".npy") for member in members):
        fault = "is a zip archive or a workbook with no NumPy arrays. Unpack it, or export a CSV."
        return {"": Entry((), 0, lambda: np.empty(0), fault)}
    return {
        member.removesuffix(".npy"): _numpy_entry(functools.partial(open_member, member))
        for member in members
        if member.endswith(".npy")
    }


def _mat(path: Path) -> dict[str, Entry]:
    def load(name: str, dtype: np.dtype) -> np.ndarray:
        values = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
        # MATLAB stores whole-valued doubles as integers. SciPy's own cure drops imaginary parts.
        return values if np.iscomplexobj(values) else values.astype(dtype, copy=False)

    entries = {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        dtype = np.dtype(_MATLAB_TYPES.get(kind, float))
        read = functools.partial(load, name, dtype)
        entries[name] = Entry(shape, dtype.itemsize, read, _matlab_fault(kind), padded=True)
    return entries


def _hdf5(path: Path, matlab: bool) -> dict[str, Entry]:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return values.T if matlab else values  # MATLAB writes its axes in reverse.

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or (matlab and name.startswith("#")):
            return
        dtype, shape = node.dtype, (0,) if node.shape is None else node.shape
        fault = _fault(dtype["real"] if dtype.names == ("real", "imag") else dtype)
        if matlab:
            kind = node.attrs.get("MATLAB_class", b"sparse matrix")
            fault = _matlab_fault(kind.decode() if isinstance(kind, bytes) else kind) or fault
            shape = (0, 0) if node.attrs.get("MATLAB_empty") else shape[::-1]
        if np.any(node.attrs.get("scale_factor", 1) != 1) or np.any(node.attrs.get("add_offset")):
            fault = _PACKED
        entries[name] = Entry(shape, dtype.itemsize, functools.partial(load, name), fault, matlab)

    entries: dict[str, Entry] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return entries


def _fault(dtype: np.dtype) -> str | None:
    return None if dtype.kind in "biufc" else f"holds {dtype}, not numbers. Save a plain array."


def _matlab_fault(kind: str) -> str | None:
    if kind in _MATLAB_TYPES:
        return None
    return f"is a MATLAB {kind}. Save the snapshots as a full numeric array of their own."
