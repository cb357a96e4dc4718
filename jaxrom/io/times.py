"""The times of an array whose format has no place for them: a vector beside it, by its name."""

import contextlib
import re

import numpy as np

from jaxrom.io.entry import Entry, Refusal
from jaxrom.io.names import is_time
from jaxrom.io.steps import matching, stack_steps


def with_times(key: str, entry: Entry, entries: dict[str, Entry], one_state: bool) -> Entry:
    entry = entry.as_fields or entry
    if entry.times() is not None or entry.mesh:
        return entry
    times = _find_times(key, entries)
    if times is None:
        return entry
    if one_state and len(set(times)) == 1:  # A table of one step repeats its time on each row.
        times = times[:1]
    axes = [axis for axis, length in enumerate(entry.shape) if length == len(times) > 1]
    if entry.time_axis is None and len(axes) == 1 and not one_state:
        entry = entry._replace(time_axis=axes[0])
    return entry._replace(times=lambda: times)


def _find_times(key: str, entries: dict[str, Entry]) -> np.ndarray | None:
    """Those in the array's own group or struct, or else in the nearest one around it."""
    for group in _groups_around(key):
        steps = re.compile(re.escape(group).replace(r"\*", "[^/]+?"))
        inside = {name[found.end() :] for name in entries if (found := steps.match(name))}
        for name in sorted(group + last for last in inside if is_time(last)):
            # Each step may have a time of its own, as in step_3/t.
            names = matching(name, entries)
            if name == key or not names:
                continue
            times = stack_steps(names, entries) if "*" in name else entries[name]
            if not times.fault and sum(length > 1 for length in times.shape) <= 1:
                with contextlib.suppress(Refusal):  # A column of dates or clock times.
                    return times.load().ravel().real
    return None


def _groups_around(key: str) -> list[str]:
    return [*reversed([key[: mark.end()] for mark in re.finditer("[/.]", key)]), ""]
