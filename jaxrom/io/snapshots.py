"""`read_snapshots` and `read_fields`: the user's files as one array with time first."""

import numbers
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from jaxrom.core.fields import Fields
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.choice import choose
from jaxrom.io.entry import Entry, reading
from jaxrom.io.formats import list_arrays
from jaxrom.io.paths import PathLike, find_files
from jaxrom.io.times import with_times
from jaxrom.runtime.memory import require_room


def read_snapshots(
    paths: PathLike | Iterable[PathLike], *, name: str | None = None, time_axis: int | None = None
) -> Shaped[np.ndarray, "times ..."]:
    """Read NumPy, MATLAB, HDF5, NetCDF, text or mesh files. No code from a file is ever run.

    Fill values become NaN. If they are in the same places at every time, they are also masked.

    Args:
        paths: One file, an OpenFOAM case, a pattern such as "u_*.npy", or a list of files. Names
            that differ only in their numbers are put in natural order, u_2 before u_10.
        name: The array to read where a file holds several that could be the snapshots. In a text
            file, the heading of one column. A * stands for the step, as in "u/*".
        time_axis: The axis of time in the stored array, as MATLAB or NumPy shows it. By default it
            is the one that the file names, or else the first for one file; with a pattern or a
            list, each file is one snapshot.
    """
    return _read(paths, name, time_axis, as_fields=False).ys


def read_fields(
    paths: PathLike | Iterable[PathLike], *, name: str | None = None, time_axis: int | None = None
) -> Fields:
    """The snapshots `ys`, with their times `ts` and the `volumes` of their cells or points.

    The arguments are those of `read_snapshots`. Times are the format's own, or a vector or column
    named `t`, `time` or the like. That column is left out of `ys`, and that vector's length tells
    the axis of time if only one axis has it.
    """
    return _read(paths, name, time_axis, as_fields=True)


def name_of_array(paths: PathLike, name: str | None, time_axis: int | None) -> str:
    """The name of the array that `read_fields` reads. Empty if it has none."""
    files, series = find_files(paths)
    return choose(files[0], list_arrays(files[0]), name, series and time_axis is None)[0]


def _read(
    paths: PathLike | Iterable[PathLike], name: str | None, time_axis: int | None, as_fields: bool
) -> Fields:
    if isinstance(time_axis, bool) or not isinstance(time_axis, numbers.Integral | None):
        raise TypeError(f"time_axis must be an axis's number, such as 0 or -1, not {time_axis!r}.")
    if not isinstance(name, str | None):
        raise TypeError(f"name must be one array's name, as a string, not {name!r:.60}.")
    files, series = find_files(paths)
    one_state = series and time_axis is None
    parts: list[np.ndarray] = []
    times: list[np.ndarray | None] = []
    volumes, has_fills = None, False
    for path in files:
        entries = list_arrays(path)
        key, entry = choose(path, entries, name, one_state)
        if as_fields:
            with reading(path):
                entry = with_times(key, entry, entries, one_state)
        # The first file stands for the rest, so that a refusal comes before any long read.
        size = entry.nbytes * (1 if parts else len(files))
        others = f", and is one of {len(files)} files" if series else ""
        require_room(size, f"{path} declares an array of shape {entry.shape}{others}")
        axis = _time_axis(path, entry, time_axis, series)
        with reading(path):
            values = entry.load()
            times.append(entry.times() if as_fields else None)
            if as_fields and not parts:
                volumes = entry.volumes()
        parts.append(_time_first(path, values, axis, entry.padded))
        has_fills |= entry.has_fills
        if parts[-1].shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{path} holds states of shape {parts[-1].shape[1:]}, but {files[0]} holds "
                f"{parts[0].shape[1:]}. Leave out other files; if each holds several times, pass "
                "time_axis=."
            )
    ts = _join_times(times, [len(part) for part in parts])
    ys = _report_gaps(_join(parts), has_fills)
    if volumes is not None and ys.shape[2:] == volumes.shape:
        volumes = volumes[:, None]  # As many components as cells: it would broadcast along those.
    return Fields(ts, ys, volumes)


def _time_axis(path: Path, entry: Entry, asked: int | None, series: bool) -> int | None:
    """None if the whole array is one snapshot."""
    if entry.stacked:
        if asked not in (None, 0, -len(entry.shape)):
            raise ValueError(f"{path} says itself what its steps are. Drop time_axis={asked}.")
        return 0
    if asked is not None:
        return asked
    if not series:
        return entry.time_axis or 0
    holds_several = entry.time_axis is not None and entry.shape[entry.time_axis] > 1
    return entry.time_axis if holds_several else None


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


def _join_times(times: list[np.ndarray | None], counts: list[int]) -> np.ndarray | None:
    """The times of all the files, if each has one for every snapshot."""
    known = [own for own in times if own is not None]
    if [len(own) for own in known] != counts:
        return None
    ts = np.concatenate(known).astype(float)
    if (backward := np.diff(ts) < 0).any():
        i = np.argmax(backward)
        warn(
            f"The times are not in order: snapshot {i + 1} is at {ts[i + 1]:g}, after one at "
            f"{ts[i]:g}. Sort ts and ys by np.argsort(ts), or read each run on its own.",
            DataWarning,
        )
    return ts


def _report_gaps(snapshots: np.ndarray, has_fills: bool) -> np.ndarray:
    finite = [np.isfinite(state).all() for state in snapshots]
    if all(finite):
        return snapshots
    if has_fills:
        missing = np.isnan(snapshots)
        if (missing == missing[0]).all() and missing.any() and not missing.all():
            warn(
                f"{missing[0].sum()} of the {missing[0].size} entries of every snapshot are "
                "missing or fill values. They are NaN and masked, and pod leaves them out.",
                DataWarning,
            )
            return np.ma.masked_array(snapshots, missing)
    cause = ", as which missing or fill values are read" if has_fills else ""
    warn(
        f"Snapshot {np.argmin(finite)} holds NaN or inf ({finite.count(False)} of "
        f"{len(finite)} do){cause}. Drop or fill those values before pod.",
        DataWarning,
    )
    return snapshots
