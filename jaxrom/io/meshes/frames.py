"""The fields of a file that is a list of frames: for each time, the parts of a mesh with arrays."""

import collections
import contextlib
import functools
import re
from collections.abc import Callable, Container, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.joining import VALID, Joiner, MeshPart, Variable, distinct_parts, main_parts
from jaxrom.io.meshes.mesh import Field, Mesh, MeshFile, Snapshot

# The parts of the mesh at one time, by name.
Frame = dict[str, MeshPart]
_NUMBERED = re.compile(r"(.*?)\d+(?:[.,p_-]\d+)?(?:[eE][+-]?\d+)?")
_BOOKKEEPING = ("vtk", "avt")


class Frames(NamedTuple):
    length: int
    read: Callable[[int], Frame]
    times: Float[np.ndarray, " length"] | None
    doubts: Sequence[str] = ()


def open_frames(path: Path, frames: Frames, surveyed: Iterable[int] | None = None) -> MeshFile:
    """The fields are those that the surveyed steps hold; by default, any step."""
    seen = _survey(frames, range(frames.length) if surveyed is None else surveyed)
    stems = stems_of_step_names([variables_of(frame) for frame in seen])
    if stems:
        read = frames.read
        frames = frames._replace(read=lambda step: _aliased(read(step), stems))
        seen = [_aliased(frame, stems) for frame in seen]
    holders = {
        variable: [name for name, part in frame.items() if variable in part.arrays]
        for frame in seen
        for variable in variables_of(frame)
    }
    masked = {location for name, location in holders if name == VALID}
    fields = {}
    for variable, parts in sorted(holders.items(), key=lambda item: "*" not in item[0][0]):
        name, location = variable
        key = key_of(variable, holders)
        is_aside = name.startswith(_BOOKKEEPING) or stem_of(name) in stems
        field = frame_field(path, frames, variable)._replace(has_fills=location in masked)
        fields[key] = field._replace(is_aside=is_aside)
        for part in parts if len(parts) > 1 else []:
            alone = frame_field(path, frames, variable, part)
            fields[f"{part}/{key}"] = field._replace(read=alone.read, is_aside=True)
    return MeshFile(fields, lambda: mesh_of(seen[0]), {})


def frame_field(path: Path, frames: Frames, variable: Variable, only: str | None = None) -> Field:
    """The variable on all the parts that hold it, or only on one."""
    joiner = Joiner()

    def read(step: int) -> Snapshot | None:
        frame = frames.read(step)
        parts = {
            name: part
            for name, part in frame.items()
            if variable in part.arrays and only in (None, name)
        }
        return joiner.snapshot(_without_copies(path, parts, variable), variable) if parts else None

    return Field(variable[1], frames.length, read, frames.times, doubts=lambda: list(frames.doubts))


def mesh_of(frame: Frame) -> Mesh:
    return Joiner().join(distinct_parts(main_parts(list(frame.values())))).mesh


def variables_of(frame: Frame) -> list[Variable]:
    return list(dict.fromkeys(variable for part in frame.values() for variable in part.arrays))


def key_of(variable: Variable, variables: Container[Variable]) -> str:
    """Its name, with its location if the name is on both points and cells."""
    name, location = variable
    other = "cell" if location == "point" else "point"
    return f"{location}/{name}" if (name, other) in variables else name


def stem_of(name: str) -> str | None:
    return found[1] if (found := _NUMBERED.fullmatch(name)) else None


def stems_of_step_names(steps: Sequence[Sequence[Variable]]) -> set[str]:
    """The stems of names that are new at each step, as FEniCS's f_12, f_31, … are."""
    counts = collections.Counter(name for step in steps for name in {name for name, _ in step})
    stems = collections.Counter(x for step in steps for x in {stem_of(name) for name, _ in step})
    lasting = {stem_of(name) for name, count in counts.items() if count > 1}
    return {stem for stem, count in stems.items() if stem and count > 1 and stem not in lasting}


def aliases(variables: Sequence[Variable], stems: set[str]) -> dict[Variable, Variable]:
    """For such names of one step: f_*, and for any further ones f_*:2 and so on."""
    counts: collections.Counter[Variable] = collections.Counter()
    found = {}
    for name, location in variables:
        if (stem := stem_of(name)) and stem in stems:
            counts[stem, location] += 1
            number = counts[stem, location]
            found[name, location] = f"{stem}*{f':{number}' * (number > 1)}", location
    return found


def _aliased(frame: Frame, stems: set[str]) -> Frame:
    names = aliases(variables_of(frame), stems)
    return {
        key: MeshPart(mesh, {**arrays, **{names[x]: arrays[x] for x in arrays if x in names}})
        for key, (mesh, arrays) in frame.items()
    }


def _survey(frames: Frames, steps: Iterable[int]) -> list[Frame]:
    """Those that can be read. The error of another comes when a field is read."""
    seen, steps = [], sorted(set(steps))
    for step in steps:
        with contextlib.suppress(Refusal):
            seen.append(frames.read(step))
    return seen or [frames.read(steps[0])]


def _without_copies(path: Path, frame: Frame, variable: Variable) -> list[MeshPart]:
    """The parts without boundaries, and without copies of the mesh that hold nothing new."""
    parts = main_parts(list(frame.values()))
    distinct = distinct_parts(parts)
    read = functools.cache(lambda number: distinct[number].arrays[variable]())
    for part in (part for part in parts if not any(part is other for other in distinct)):
        first = next(i for i, other in enumerate(distinct) if other.mesh.equals(part.mesh))
        if not np.array_equal(read(first), part.arrays[variable](), equal_nan=True):
            names = ", ".join(f"{name}/{variable[0]}" for name in list(frame)[:6])
            raise Refusal(
                f"{variable[0]} in {path} is on several copies of the mesh. Name one of them: "
                f"{names}."
            )
    return distinct
