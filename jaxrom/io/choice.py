"""Which of a file's arrays to read: the one named, or else one that cannot be anything else."""

import math
from pathlib import Path

from jaxrom.io.entry import Entry, Role
from jaxrom.io.names import is_mesh, is_time
from jaxrom.io.steps import find_patterns, matching, stack_steps

_MOST_LISTED = 40
# Nodes have up to three coordinates, and a tetrahedron has four nodes.
_MESH_COLUMNS = 4


def choose(
    path: Path, entries: dict[str, Entry], name: str | None, one_state: bool
) -> tuple[str, Entry]:
    """The name and the entry. `one_state` says that the file is one snapshot of a series."""
    if not entries:
        raise ValueError(f"{path} holds no arrays. Check what wrote it.")
    if name is not None and not any(entries):
        raise ValueError(f"{path} holds one array, with no name or headings. Drop name=.")
    found = _guess(entries, one_state) if name is None else _look_up(entries, name)
    if found is None:
        problem = "no one array that must be the snapshots" if name is None else f"no {name!r}"
        raise ValueError(
            f"{path} has {problem}. Pass name= with one of: {_listing(entries)}."
            + _first_fault(entries)
        )
    key, entry = found
    label = f"{key} in {path}" if key else path
    if entry.fault:
        others = f" The file holds: {_listing(entries)}." if len(entries) > 1 else ""
        raise ValueError(f"{label} {entry.fault}{others}")
    if math.prod(entry.shape) == 0:
        raise ValueError(f"{label} is empty: its shape is {entry.shape}. Check what wrote it.")
    return found


def _look_up(entries: dict[str, Entry], name: str) -> tuple[str, Entry] | None:
    key = name if name in entries else name.strip("/")
    if not key:
        return None
    if key in entries and not entries[key].fault:
        return key, entries[key]
    # A group or a MATLAB cell stands for the steps in it.
    for pattern in (key, key + "/*", key + "{*}"):
        if "*" in pattern and (steps := matching(pattern, entries)):
            return pattern, stack_steps(steps, entries)
    return (key, entries[key]) if key in entries else None


def _guess(entries: dict[str, Entry], one_state: bool) -> tuple[str, Entry] | None:
    if len(entries) == 1 or "" in entries:
        return next(iter(entries.items()))
    possible = {key: entry for key, entry in entries.items() if _could_be(entry, one_state)}
    plain = [key for key, entry in possible.items() if entry.role is Role.PLAIN]
    candidates = plain or list(possible)
    if len(candidates) != 1:
        return None
    (key,) = candidates
    if _is_the_mesh(key, entries) or _has_a_rival(key, entries):
        return None
    return key, entries[key]


def _could_be(entry: Entry, one_state: bool) -> bool:
    """Times and grids are mostly vectors, so snapshots need one more axis than those."""
    if entry.fault or entry.role is Role.ASIDE:
        return False
    long_axes = sum(
        length > 1 for axis, length in enumerate(entry.shape) if axis != entry.time_axis
    )
    is_field = entry.stacked or entry.as_fields is not None
    return is_field or long_axes >= (1 if one_state or entry.time_axis is not None else 2)


def _is_the_mesh(key: str, entries: dict[str, Entry]) -> bool:
    """Whether it is named as a mesh is, and there is something else that could lie on it."""
    if not is_mesh(key) or len(entries[key].shape) > 2 or entries[key].time_axis is not None:
        return False
    others = [
        entry
        for name, entry in entries.items()
        if name != key and entry.role is not Role.ASIDE and not is_time(name.split("/")[-1])
    ]
    is_thin = min(entries[key].shape) <= _MESH_COLUMNS
    least = 2 if is_thin else max(entries[key].shape) + 1
    return any(entry.size >= least for entry in others)


def _has_a_rival(key: str, entries: dict[str, Entry]) -> bool:
    """Whether the snapshots could be in a struct, in steps, stored flat, or unreadable."""
    shape, size = entries[key].shape, entries[key].size
    # Beside what is shaped like a mesh or an operator, two states are enough.
    if len(shape) == 2 and (min(shape) <= _MESH_COLUMNS or shape[0] == shape[1]):
        size = min(size, 2 * max(shape))
    sizes = {
        name: entry.size
        for name, entry in entries.items()
        if entry.role is not Role.ASIDE and name != key and not is_time(name.split("/")[-1])
    }
    for pattern, steps in find_patterns(entries).items():
        states = [entries[step].size for step in steps if step != key]
        sizes[pattern] = sum(count for count in states if count > 1)
    return any(other >= size and not is_mesh(name) for name, other in sizes.items())


def _first_fault(entries: dict[str, Entry]) -> str:
    """Of what is unreadable and of unknown size, since that may be what was meant."""
    for key, entry in entries.items():
        if entry.fault and entry.size == math.inf and entry.role is not Role.ASIDE:
            return f" {key} {entry.fault}"
    return ""


def _listing(entries: dict[str, Entry]) -> str:
    shapes = {key: entry.shape for key, entry in entries.items() if key}
    for pattern, steps in find_patterns(entries).items():
        stack = stack_steps(steps, entries)
        # Two or three may well be components, such as u1 and u2.
        if len(steps) > 3 and not (stack.fault and len(steps) <= _MOST_LISTED):
            for step in steps:
                del shapes[step]
        shapes[pattern] = stack.shape
    named = [f"{key} {shape}" for key, shape in shapes.items()]
    more = f" and {len(named) - _MOST_LISTED} more" if len(named) > _MOST_LISTED else ""
    return ", ".join(named[:_MOST_LISTED]) + more
