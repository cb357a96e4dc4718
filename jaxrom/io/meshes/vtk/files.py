"""One VTK or EnSight file, which may hold several parts and several times."""

import dataclasses
import functools
import re
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.formats.virtual import require_sources
from jaxrom.io.meshes.cells import Ragged, Unstructured
from jaxrom.io.meshes.frames import Frame, Frames, open_frames
from jaxrom.io.meshes.joining import MeshPart, Variable
from jaxrom.io.meshes.mesh import Mesh, MeshFile
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.meshes.vtk.process import ask
from jaxrom.io.names import is_time

# The meshes in use, by their digests. The steps of a series then share one, and it is sent once.
_meshes: weakref.WeakValueDictionary[bytes, Mesh] = weakref.WeakValueDictionary()


class Contents(NamedTuple):
    frame: Frame
    # Those of all the file's steps. Empty if it gives none.
    times: list[float]


def is_legacy_vtk(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(14) == b"# vtk DataFile"


def is_vtkhdf(path: Path) -> bool:
    import h5py

    if path.suffix.lower() not in (".vtkhdf", ".hdf") or not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "VTKHDF" in file


def open_vtk(path: Path) -> MeshFile:
    if is_vtkhdf(path) and (stated := _vtkhdf_times(path)):
        return open_steps(path, stated, lambda step: read_file(path, step=step).frame)
    frame, times = read_file(path)
    return open_frames(path, Frames(1, lambda _: frame, np.array(times[:1]) if times else None))


def open_steps(
    path: Path, stated: Sequence[float | None], read: Callable[[int], Frame]
) -> MeshFile:
    """One file that holds several steps, which `read` takes by their places in it."""
    steps, times, doubts = timeline(path, stated)
    frames = Frames(len(steps), lambda step: read(steps[step][0]), times, doubts)
    return open_by_its_ends(path, frames)


def open_by_its_ends(path: Path, frames: Frames) -> MeshFile:
    """VTK reads all the arrays of a step at once, so only a few steps are searched for fields.

    Those that a solver derives are often missing at the first time.
    """
    surveyed = {0, min(1, frames.length - 1), frames.length - 1}
    return open_frames(path, frames._replace(read=functools.lru_cache(3)(frames.read)), surveyed)


def read_file(path: Path, kind: str = "VTK", step: int | None = None) -> Contents:
    known = dict(_meshes.items())
    answer = ask(str(path.absolute()), _suffix(path, kind), step, set(known))
    if isinstance(answer, str):
        raise Refusal(
            f"pyvista cannot read {path} in the {kind} format ({answer:.200}). Check that it and "
            "the files that it names are whole, and that ParaView opens it."
        )
    if not answer["parts"]:
        raise Refusal(
            f"pyvista finds no mesh in {path}, in the {kind} format. Check that ParaView opens "
            "it, and save it from there as .vtu."
        )
    frame, times = {}, answer["times"]
    for name, part in answer["parts"].items():
        digest, arrays = part["digest"], part["arrays"]
        if digest not in known:
            build = functools.partial(_build, path, *part["structure"])
            known[digest] = _meshes[digest] = Mesh(digest, build)
        frame[name] = MeshPart(known[digest], {key: array.view for key, array in arrays.items()})
        times = times or _own_time(part["notes"])
        if not name:
            _require_whole_text(path, arrays)
    return Contents(frame, times)


def _suffix(path: Path, kind: str) -> str:
    """The one by which pyvista chooses the right reader."""
    if kind == "EnSight":
        return ".case"
    return ".vtk" if is_legacy_vtk(path) else ".vtkhdf" if is_vtkhdf(path) else path.suffix.lower()


def _build(path: Path, kind: str, structure: dict[str, np.ndarray]) -> Any:
    import pyvista

    def rows(name: str) -> Ragged:
        return Ragged(structure[f"{name}_offsets"], structure[name])

    with reading(path, "VTK"):
        if kind == "UnstructuredGrid":
            cells = Unstructured.of_cells(structure["points"], structure["types"], rows("nodes"))
            if "faces" not in structure:
                return cells
            return dataclasses.replace(cells, faces=rows("faces"), cell_faces=rows("cell_faces"))
        grid = getattr(pyvista, kind)()
        for name, value in structure.items():
            if value.size:
                setattr(grid, name, value)
        return grid


def _own_time(notes: dict[str, np.ndarray]) -> list[float]:
    times = (np.ravel(notes[name]) for name in notes if is_time(name))
    return next(
        (time.tolist() for time in times if time.size == 1 and time.dtype.kind in "iuf"), []
    )


def _vtkhdf_times(path: Path) -> list[float]:
    """Each block of a composite file has its own list of the same steps."""
    import h5py

    times: list[float] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            require_sources(node)
        elif name.split("/")[-1] == "Steps" and "Values" in node and not times:
            count = int(np.ravel(node.attrs.get("NSteps", len(node["Values"])))[0])
            times.extend(node["Values"][:count].tolist())

    with h5py.File(path, "r") as file:
        file["VTKHDF"].visititems(visit)
    return times


def _require_whole_text(path: Path, arrays: dict[Variable, np.ndarray]) -> None:
    """Where a legacy file's text is cut short, VTK returns memory that it never filled."""
    with path.open("rb") as file:
        title = [file.readline(300) for _ in range(3)]
        if not title[0].startswith(b"# vtk DataFile") or title[2].strip().upper() != b"ASCII":
            return
        text = file.read()
    starts: dict[int, int] = {}
    for (name, _), array in arrays.items():
        written = re.escape(name.replace(" ", "%20").encode())
        heading = rb"(?m)^(?:[A-Z_]+ +)?%b .*\n?(?:\s*LOOKUP_TABLE.*)?" % written
        for found in re.finditer(heading, text):
            # A name may be on both points and cells.
            starts[found.end()] = min(array.size, starts.get(found.end(), array.size))
    if starts and len(text[max(starts) :].split()) < starts[max(starts)]:
        raise Refusal(
            f"{path} ends before the values that its VTK header promises, so it is truncated. "
            "Copy it again, and check that no program is still writing it."
        )
