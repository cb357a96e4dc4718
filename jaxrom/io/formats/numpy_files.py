""".npy and .npz files."""

import contextlib
import functools
import pickletools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxrom.io.entry import Entry, Role, type_fault, unreadable

PICKLED = (
    "holds pickled Python objects, which jaxrom never loads because they can run code. Save a "
    "plain array of numbers instead: np.stack the states first."
)
Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


def list_npy(path: Path) -> dict[str, Entry]:
    return {"": _entry(lambda: path.open("rb"))}


def list_npz(path: Path) -> dict[str, Entry]:
    @contextlib.contextmanager
    def open_member(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if not any(member.endswith(".npy") for member in members):
        return {"": unreadable((), _other_archive(members))}
    return {
        member.removesuffix(".npy"): _entry(functools.partial(open_member, member))
        for member in members
        if member.endswith(".npy")
    }


def _other_archive(members: list[str]) -> str:
    if any(member.endswith("data.pkl") for member in members):
        return "is a PyTorch file, whose pickle can run code. Save the tensor as .npy."
    if any(member.startswith("xl/") for member in members):
        return "is an Excel workbook, which jaxrom does not read. Export it as CSV."
    return "is a zip archive or a workbook with no NumPy arrays. Unpack it, or export a CSV."


def _entry(open_file: Opener) -> Entry:
    def load() -> np.ndarray:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with open_file() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            return unreadable(shape, PICKLED, _numbers_in_pickle(file))
    if dtype.names:
        size = np.prod(shape) * dtype.itemsize / 8
        return unreadable(shape, f"holds records of {dtype}. Save one field as an array.", size)
    fault = type_fault(dtype)
    return Entry(shape, dtype.itemsize, load, fault, role=Role.ASIDE if fault else Role.PLAIN)


def _numbers_in_pickle(file: IO[bytes]) -> float:
    """About how many it holds. Its instructions are only listed, never carried out."""
    count = 0.0
    for _, argument, _ in pickletools.genops(file):
        if isinstance(argument, bytes | bytearray):
            count += len(argument) / 8
        count += isinstance(argument, float)
    return count
