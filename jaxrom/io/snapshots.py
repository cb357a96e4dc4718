"""`read_snapshots`: the user's files as one array with time first."""

import glob
import itertools
import math
import numbers
import os
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.formats import Entry, list_arrays, reading
from jaxrom.runtime.memory import require_room

PathLike = str | os.PathLike[str]

# A minus counts as a sign only after a separator: u_-1 is negative, and u-1 is not.
_NUMBER = re.compile(r"((?:(?<=[_=])-)?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)")


def read_snapshots(
    paths: PathLike | Iterable[PathLike], *, name: str | None = None, time_axis: int | None = None
) -> Shaped[np.ndarray, "times ..."]:
    """Read .npy, .npz, .mat, HDF5, CSV or text files. No code from a file is ever run.

    Args:
        paths: One file, a pattern such as "u_*.npy", or a list of files. Names that differ only in
            their numbers are put in natural order, u_2 before u_10.
        name: The array to read where a file holds several that could be the snapshots. In a text
            file, the heading of one column.
        time_axis: The axis of time in the stored array, as MATLAB or NumPy shows it. By default it
            is the first for one file; with a pattern or a list, each file is one snapshot.
    """
    if isinstance(time_axis, bool) or not isinstance(time_axis, numbers.Integral | None):
        raise TypeError(f"time_axis must be an axis's number, such as 0 or -1, not {time_axis!r}.")
    if not isinstance(name, str | None):
        raise TypeError(f"name must be one array's name, as a string, not {name!r:.60}.")
    files, series = _find(paths)
    axis = time_axis if series else time_axis or 0
    parts: list[np.ndarray] = []
    for path in files:
        entry = _choose(path, list_arrays(path), name, one_state=axis is None)
        # The first file stands for the rest, so that a refusal comes before any long read.
        size = entry.nbytes * (1 if parts else len(files))
        others = f", and is one of {len(files)} files" if series else ""
        require_room(size, f"{path} declares an array of shape {entry.shape}{others}")
        with reading(path):
            values = entry.load()
        parts.append(_time_first(path, values, axis, entry.padded))
        if parts[-1].shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{path} holds states of shape {parts[-1].shape[1:]}, but {files[0]} holds "
                f"{parts[0].shape[1:]}. Leave out other files; if each holds several times, pass "
                "time_axis=."
            )
    snapshots = _join(parts)
    finite = [np.isfinite(state).all() for state in snapshots]
    if not all(finite):
        warn(
            f"Snapshot {np.argmin(finite)} holds NaN or inf ({finite.count(False)} of "
            f"{len(finite)} do). Drop or fill those values before pod.",
            DataWarning,
        )
    return snapshots


def _find(paths: PathLike | Iterable[PathLike]) -> tuple[list[Path], bool]:
    """The files in order, and whether they were asked for as a series."""
    if isinstance(paths, str | os.PathLike):
        path = Path(paths).expanduser()
        if path.exists() or not any(mark in str(path) for mark in "*?["):
            return [_require_file(path)], False
        files = [Path(match) for match in glob.glob(str(path), recursive=True)]
        if not files:
            raise FileNotFoundError(f"No file matches {path}. The working folder is {Path.cwd()}.")
        if len({file.suffix for file in files if not file.suffix[1:].isdigit()}) > 1:
            raise ValueError(f"{path} matches files of several kinds. End it with one extension.")
        ordered = True
    else:
        given = list(paths) if isinstance(paths, Iterable) else []
        if not given or not all(isinstance(path, str | os.PathLike) for path in given):
            raise TypeError(
                f"paths must be a file, a pattern or a list of files, not {paths!r:.60}."
            )
        files = [Path(path).expanduser() for path in given]
        # Lists from glob() or sorted() are seldom in the order of time.
        ordered = len({_natural_key(file)[::2] for file in files}) == 1
    if ordered:
        files.sort(key=_natural_key)
        for one, other in itertools.pairwise(files):
            if _natural_key(one) == _natural_key(other):
                raise ValueError(f"{one} and {other} have the same number. Drop or rename one.")
    return [_require_file(file) for file in files], True


def _natural_key(path: Path) -> tuple[str | Decimal, ...]:
    pieces = _NUMBER.split(str(path))
    return tuple(Decimal(piece) if index % 2 else piece for index, piece in enumerate(pieces))


def _require_file(path: Path) -> Path:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a pattern, such as {path / 'u_*.npy'}.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. The working folder is {Path.cwd()}.")
    return path


def _choose(path: Path, entries: dict[str, Entry], name: str | None, one_state: bool) -> Entry:
    """The array named, or the only one with enough axes: times and grids are mostly vectors."""
    if name is not None:
        possible = [key for key in entries if key and key == name.removeprefix("/")]
    elif len(entries) == 1 or "" in entries:
        possible = list(entries)[:1]
    else:
        possible = [
            key
            for key, entry in entries.items()
            if not entry.fault and sum(length > 1 for length in entry.shape) >= 2 - one_state
        ]
    if len(possible) != 1:
        named = [f"{key} {entry.shape}" for key, entry in entries.items() if key]
        listing = ", ".join(named[:20]) + (f" and {len(named) - 20} more" if named[20:] else "")
        if not entries:
            raise ValueError(f"{path} holds no arrays. Check what wrote it.")
        if not named:
            raise ValueError(f"{path} holds one array, with no name or headings. Drop name=.")
        problem = "no one array that must be the snapshots" if name is None else f"no {name!r}"
        raise ValueError(f"{path} has {problem}. Pass name= with one of: {listing}.")
    entry, label = entries[possible[0]], f"{possible[0]} in {path}" if possible[0] else path
    if entry.fault:
        raise ValueError(f"{label} {entry.fault}")
    if math.prod(entry.shape) == 0:
        raise ValueError(f"{label} is empty: its shape is {entry.shape}. Check what wrote it.")
    return entry


def _time_first(path: Path, values: np.ndarray, axis: int | None, padded: bool) -> np.ndarray:
    if axis is None:
        is_vector = padded and values.ndim == 2 and 1 in values.shape
        return (values.ravel() if is_vector else values)[None]
    if not -values.ndim <= axis < values.ndim:
        raise ValueError(f"The array in {path} has shape {values.shape}, and so no axis {axis}.")
    return np.moveaxis(values, axis, 0)


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate in native byte order, freeing each part so that the data is never held twice."""
    dtype = np.result_type(*{part.dtype for part in parts}).newbyteorder("=")
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False)
    end = sum(map(len, parts))
    joined = np.empty((end, *parts[0].shape[1:]), dtype)
    while parts:
        part = parts.pop()
        joined[end - len(part) : end] = part
        end -= len(part)
    return joined
