"""Lists of VTK files with their times: ParaView's .pvd and .series.

pyvista's reader of these takes the steps of a restart, whose times come again, for further parts.
"""

import itertools
import json
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.frames import Frame, Frames, mesh_of, stem_of, variables_of
from jaxrom.io.meshes.mesh import MeshFile
from jaxrom.io.meshes.numbering import match_places
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.meshes.vtk.files import open_by_its_ends, read_file
from jaxrom.io.order import natural_order


class Listed(NamedTuple):
    file: str
    time: float | None
    # Which part of the mesh it holds: the same at each time.
    part: tuple[str | int, ...] = ()


def open_pvd(path: Path) -> MeshFile:
    listed = []
    for item in _parse_pvd(path).iter("DataSet"):
        time, part = item.get("timestep"), item.get("part") or "0"
        where = item.get("group", ""), int(part) if part.isdigit() else part, item.get("name", "")
        listed.append(Listed(item.attrib["file"], float(time) if time else None, where))
    return _open(path, listed)


def open_series(path: Path) -> MeshFile:
    files = json.loads(path.read_bytes())["files"]
    return _open(path, [Listed(file["name"], float(file["time"])) for file in files])


def _parse_pvd(path: Path) -> ElementTree.Element:
    text = path.read_bytes().strip()
    # A solver that appends to the list writes the closing tags only when its run ends.
    if text.endswith(b"/>") and b"</Collection>" not in text:
        text += b"</Collection></VTKFile>"
    return ElementTree.fromstring(text)


def _open(path: Path, listed: list[Listed]) -> MeshFile:
    if not listed:
        raise Refusal(f"{path} lists no VTK files. Check that the run wrote a step.")
    listed = _in_order_of_names(_with_pieces_apart(path, listed))
    steps, times, doubts = timeline(path, [x.time for x in listed], [x.part for x in listed])

    def read(step: int) -> Frame:
        items = sorted((listed[item] for item in steps[step]), key=_number_of_part)
        return {
            f"Block-{number:02}/{name}".rstrip("/"): part
            for number, item in enumerate(items)
            for name, part in _read(path, item).items()
        }

    return open_by_its_ends(path, Frames(len(steps), read, times, doubts))


def _number_of_part(item: Listed) -> list[int]:
    return [label for label in item.part if isinstance(label, int)]


def _read(path: Path, item: Listed) -> Frame:
    named = Path(item.file.replace("\\", "/"))
    # A path from another machine no longer leads anywhere.
    places = [path.parent / named, *[path.parent / named.name] * named.is_absolute()]
    if file := next((place for place in places if place.is_file()), None):
        return read_file(file).frame
    raise Refusal(
        f"The VTK series {path} needs {item.file}, which is missing. Put that file back, or "
        "delete its line."
    )


def _with_pieces_apart(path: Path, listed: list[Listed]) -> list[Listed]:
    """Some writers list the pieces or the fields of one time with no part to tell them apart."""
    runs = [list(run) for _, run in itertools.groupby(listed, lambda x: (x.time, x.part))]
    several = next((run for run in runs if len(run) > 1), None)
    if not several or _replaces(_read(path, several[0]), _read(path, several[1])):
        return listed
    return [x._replace(part=(*x.part, i)) for run in runs for i, x in enumerate(run)]


def _replaces(earlier: Frame, later: Frame) -> bool:
    """Whether it holds one of the same fields, on the same mesh or the same domain."""
    names = [
        {name for name, _ in variables_of(frame) if not name.startswith("vtk")}
        for frame in (earlier, later)
    ]
    stems = [{stem_of(name) or name for name in own} for own in names]
    if not stems[0] & stems[1]:
        return False
    old, new = mesh_of(earlier).cells, mesh_of(later).cells
    moves = old.has_cells_of(new) and np.allclose(old.points, new.points, 0, _reach(old.points))
    return moves or match_places(old, new, "cell" if len(old.types) else "point") is not None


def _reach(points: np.ndarray) -> float:
    """A mesh moves less than this in a step, and a like piece beside it lies further off."""
    sizes = np.ptp(points, axis=0)
    return sizes[sizes > 0].min(initial=sizes.max()) / 10


def _in_order_of_names(listed: list[Listed]) -> list[Listed]:
    """A list from glob() is in no order, which is then no sign of a restart."""
    by_name = {item.file: item for item in listed}
    ordered = [by_name[name] for name in natural_order(list(by_name)).names]
    times = np.array([item.time for item in ordered], float)
    return ordered if len(ordered) == len(listed) and (np.diff(times) > 0).all() else listed
