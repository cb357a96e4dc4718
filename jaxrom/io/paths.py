"""The files that a path, a pattern or a list means, in the order of time."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.formats.others import refuse_other_folders
from jaxrom.io.meshes.openfoam.case import is_case
from jaxrom.io.order import natural_order

PathLike = str | os.PathLike[str]


def find_files(paths: PathLike | Iterable[PathLike]) -> tuple[list[Path], bool]:
    """The files in order, and whether they were asked for as a series."""
    if isinstance(paths, str | os.PathLike):
        path = Path(paths).expanduser()
        if path.exists() or not any(mark in str(path) for mark in "*?["):
            return [require_file(path)], False
        files = _in_order(_matches(path), listed=False)
    else:
        given = list(paths) if isinstance(paths, Iterable) else []
        if not given or not all(isinstance(path, str | os.PathLike) for path in given):
            raise TypeError(
                f"paths must be a file, a pattern or a list of files, not {paths!r:.60}."
            )
        files = _in_order([str(Path(path).expanduser()) for path in given], listed=True)
    return [require_file(Path(file)) for file in files], True


def require_file(path: Path) -> Path:
    if path.is_dir() and not is_case(path):
        refuse_other_folders(path)
        raise IsADirectoryError(f"{path} is a folder. Give a pattern, such as {path / 'u_*.npy'}.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. The working folder is {Path.cwd()}.")
    return path


def _matches(pattern: Path) -> list[str]:
    files = glob.glob(str(pattern), recursive=True)
    if not files:
        raise FileNotFoundError(f"No file matches {pattern}. The working folder is {Path.cwd()}.")
    suffixes = {Path(file).suffix for file in files}
    if sum(not suffix[1:].isdigit() for suffix in suffixes - {""}) > 1:
        raise ValueError(f"{pattern} matches files of several kinds. End it with one extension.")
    return files


def _in_order(files: list[str], listed: bool) -> list[str]:
    """A list is sorted too, since those from glob() or sorted() are seldom in the order of time."""
    order = natural_order(files)
    if listed and not order.alike:
        return files
    if order.tie:
        one, other = order.tie
        raise ValueError(f"{one} and {other} have the same number. Drop or rename one.")
    if listed and order.names != files == order.other != sorted(files):
        return files  # No plain sorting gives this order, so it is meant.
    doubt = order.doubt
    if not order.alike and any(re.search(r"\d", Path(file).stem) for file in files):
        doubt = doubt or "their names differ in more than their numbers"
    elif listed and files not in (order.names, sorted(files)) and _count_in_two_ways(order.names):
        doubt = doubt or "several numbers in their names vary, and the list has another order"
    if doubt:
        shown = ", ".join(Path(file).name for file in order.names[:6]) + ", …" * (len(files) > 6)
        warn(
            f"The order of the files is in doubt: {doubt}. They are read as {shown}. If that is "
            "wrong, number them with equally many digits, or read each alone and stack them.",
            DataWarning,
        )
    return order.names


def _count_in_two_ways(ordered: list[str]) -> bool:
    """Whether the last number that varies falls somewhere, so that an earlier one set the order."""
    numbers = [re.findall(r"\d+(?:[.,p]\d+)?(?:[eE][+-]?\d+)?", name) for name in ordered]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) < 2:
        return False
    last = [float(re.sub("[,p]", ".", number)) for number in varying[-1]]
    return last != sorted(last)
