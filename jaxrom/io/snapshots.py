"""`read_snapshots` and `read_fields`: the user's files as one array with time first."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from jaxrom.core.fields import Fields
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.choice import choose
from jaxrom.io.entry import Entry, reading
from jaxrom.io.formats import list_arrays
from jaxrom.io.meshes.mesh import Location, Mesh
from jaxrom.io.meshes.numbering import Numbering
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.paths import PathLike, find_files
from jaxrom.io.stack import Stack
from jaxrom.io.times import with_times
from jaxrom.runtime.memory import require_room


def read_snapshots(
    paths: PathLike | Iterable[PathLike], *, name: str | None = None, time_axis: int | None = None
) -> Shaped[np.ndarray, "times ..."]:
    """Read NumPy, MATLAB, HDF5, NetCDF, text or mesh files. No code from a file is ever run.

    Fill values become NaN. If they are in the same places at every time, they are also masked. A
    series of mesh files that would take over a quarter of memory comes back as a memory map.

    Args:
        paths: One file, an OpenFOAM case, a pattern such as "u_*.npy", or a list of files. Names
            that differ only in their numbers are put in natural order, u_2 before u_10.
        name: The array to read where a file holds several that could be the snapshots. In a text
            file, the heading of one column. A * stands for the step, as in "u/*".
        time_axis: The axis of time in the stored array, as MATLAB or NumPy shows it. By default it
            is the one that the file names, or else the first for one file; with a pattern or a
            list, each file is one snapshot.
    """
    return _read(paths, name, time_axis, as_fields=False, numberings={}).ys


def read_fields(
    paths: PathLike | Iterable[PathLike], *, name: str | None = None, time_axis: int | None = None
) -> Fields:
    """The snapshots `ys`, with their times `ts` and the `volumes` of their cells or points.

    The arguments are those of `read_snapshots`. Times are the format's own, or a vector or column
    named `t`, `time` or the like. That column is left out of `ys`, and that vector's length tells
    the axis of time if only one axis has it.
    """
    return _read(paths, name, time_axis, as_fields=True, numberings={})


def read_runs(
    runs: Iterable[PathLike], name: str | None, time_axis: int | None
) -> Iterator[Fields]:
    """`read_fields` of each, in the first one's order of points or cells, and with no volumes.

    Runs on different numbers of processes often number one mesh differently.
    """
    numberings: dict[Location, Numbering] = {}
    for run in runs:
        yield dataclasses.replace(_read(run, name, time_axis, True, numberings), volumes=None)


def name_of_array(paths: PathLike, name: str | None, time_axis: int | None) -> str:
    """The name of the array that `read_fields` reads. Empty if it has none."""
    files, series = find_files(paths)
    return choose(files[0], list_arrays(files[0]), name, series and time_axis is None)[0]


def _read(
    paths: PathLike | Iterable[PathLike],
    name: str | None,
    time_axis: int | None,
    as_fields: bool,
    numberings: dict[Location, Numbering],
) -> Fields:
    if isinstance(time_axis, bool) or not isinstance(time_axis, numbers.Integral | None):
        raise TypeError(f"time_axis must be an axis's number, such as 0 or -1, not {time_axis!r}.")
    if not isinstance(name, str | None):
        raise TypeError(f"name must be one array's name, as a string, not {name!r:.60}.")
    files, series = find_files(paths)
    one_state = series and time_axis is None
    times: list[np.ndarray | None] = []
    counts: list[int] = []
    volumes, has_fills = None, False
    stack: Stack | None = None
    for path in files:
        entries = list_arrays(path)
        key, entry = choose(path, entries, name, one_state)
        if as_fields:
            with reading(path):
                entry = with_times(key, entry, entries, one_state)
        if not entry.mesh:  # A mesh's steps go to a memory map if they must.
            # The first file stands for the rest, so that a refusal comes before any long read.
            size = entry.nbytes * (1 if counts else len(files))
            others = f", and is one of {len(files)} files" if series else ""
            require_room(size, f"{path} declares an array of shape {entry.shape}{others}")
        axis = _time_axis(path, entry, time_axis, series)
        with reading(path):
            values = entry.load()
            times.append(entry.times() if as_fields or entry.mesh else None)
            if as_fields and not counts:
                volumes = entry.volumes()
        ys = _time_first(path, values, axis, entry.padded)
        counts.append(len(ys))
        has_fills |= entry.has_fills
        if entry.mesh and ys.ndim > 1:
            ys = _renumbered(path, ys, *entry.mesh(), numberings)
        if len(files) == 1:
            break
        if stack and ys.shape[1:] != stack.state_shape:
            raise ValueError(
                f"{path} holds states of shape {ys.shape[1:]}, but {files[0]} holds "
                f"{stack.state_shape}. Leave out other files; if each holds several times, pass "
                "time_axis=."
            )
        stack = stack or Stack(len(ys) * len(files), may_map=entry.mesh is not None)
        stack.extend(ys)
    ys = stack.array() if stack else ys.astype(ys.dtype.newbyteorder("="), copy=False)
    ts = _join_times(times, counts)
    if stack and entry.mesh and ts is not None:
        ts, ys = _without_superseded(files, ts, ys)
    if as_fields and ts is not None:
        _report_times(ts)
    ys = _report_gaps(ys, has_fills)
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


def _renumbered(
    path: Path,
    ys: np.ndarray,
    mesh: Mesh,
    location: Location,
    numberings: dict[Location, Numbering],
) -> np.ndarray:
    """In the order of the first file."""
    numbering = numberings.setdefault(location, Numbering(location))
    if (order := numbering.order(mesh, ys.shape[1], str(path))) is not None:
        for state in ys:  # In place, as it may be a memory map.
            state[:] = state[order]
    return ys


def _join_times(times: list[np.ndarray | None], counts: list[int]) -> np.ndarray | None:
    """The times of all the files, if each has one for every snapshot."""
    known = [own for own in times if own is not None]
    if [len(own) for own in known] != counts:
        return None
    return np.concatenate(known).astype(float)


def _without_superseded(
    files: list[Path], ts: np.ndarray, ys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Files that go back to the first time, or are in several folders, are several runs."""
    if len(ts) < 2 or ts[1:].min() <= ts[0] or len({file.parent for file in files}) > 1:
        return ts, ys
    steps, _, doubts = timeline(f"The series {files[0]}, …", ts.tolist())
    if len(steps) == len(ts):
        return ts, ys
    warn(doubts[0], DataWarning)
    kept = sorted(step[0] for step in steps)
    for place, step in enumerate(kept):  # In place, as it may be a memory map.
        ys[place] = ys[step]
    return ts[kept], ys[: len(kept)]


def _report_times(ts: np.ndarray) -> None:
    if np.isnan(ts).any():
        warn(
            f"The time of snapshot {np.argmax(np.isnan(ts))} is missing, and is read as NaN. Drop "
            "that snapshot, or give it a time.",
            DataWarning,
        )
    elif (backward := np.diff(ts) < 0).any():
        i = np.argmax(backward)
        warn(
            f"The times are not in order: snapshot {i + 1} is at {ts[i + 1]:g}, after one at "
            f"{ts[i]:g}. Sort ts and ys by np.argsort(ts), or read each run on its own. After a "
            "restart, drop the snapshots that it supersedes.",
            DataWarning,
        )
    elif (repeats := np.diff(ts) == 0).any():
        i = np.argmax(repeats)
        warn(
            f"Snapshots {i} and {i + 1} are at the same time, {ts[i]:g}, and both are kept. After "
            "a restart, drop the earlier one.",
            DataWarning,
        )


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
