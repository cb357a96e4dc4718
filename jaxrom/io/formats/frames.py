"""A mesh file as a list of frames, one for each time, read by pyvista."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxrom.io.entry import Refusal, import_extra, reading
from jaxrom.io.formats.endings import require_whole_legacy_vtk, require_whole_tecplot
from jaxrom.io.formats.openfoam import open_case
from jaxrom.io.names import is_time
from jaxrom.io.text import tecplot

# The parts of the mesh at one time, as pyvista data sets, by name.
Frame = dict[str, Any]

_VTK_SUFFIXES = ".vtk .vtu .vtp .vti .vtr .vts .vtm .pvtu .pvtp .pvti .pvtr .pvts .series .vtkhdf"
_BY_SUFFIX = dict.fromkeys(_VTK_SUFFIXES.split(), "VTK") | {
    ".pvd": "PVD",
    ".xdmf": "XDMF",
    ".xmf": "XDMF",
    ".foam": "OpenFOAM",
    ".case": "EnSight",
    ".encas": "EnSight",
}


@dataclasses.dataclass(frozen=True)
class Frames:
    count: int
    read: Callable[[int], Frame]
    times: np.ndarray | None


def format_of(path: Path) -> str | None:
    """None if it is no mesh file."""
    if path.is_dir():
        return "OpenFOAM"
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    with path.open("rb") as file:
        if file.read(14) == b"# vtk DataFile":
            return "VTK"
    return "Tecplot" if tecplot.is_mesh(path) else None


def open_frames(path: Path, kind: str) -> Frames:
    pyvista = import_extra("pyvista", "mesh", f"{path} is in the {kind} format")
    if kind == "Tecplot":
        require_whole_tecplot(path)
    with _watching(pyvista, path, kind):
        reader, times = _open_reader(pyvista, path, kind)

    @functools.lru_cache(maxsize=2)  # The first and the last are looked at before all are read.
    def read(index: int) -> Frame:
        with _watching(pyvista, path, kind):
            if times:
                reader.set_active_time_point(index)
            # A copy, because a reader may fill the same arrays at its next step.
            frame = parts_of(pyvista, reader.read(validate=False).copy())
            for mesh in frame.values():
                _require_whole_arrays(mesh)
        if not frame:
            raise Refusal(
                f"pyvista finds no mesh in {path}, in the {kind} format. Check that it is whole "
                "and that ParaView opens it, and save it from there as .vtu."
            )
        if kind == "VTK" and "" in frame:
            require_whole_legacy_vtk(path, frame[""])
        return frame

    if kind == "Tecplot":
        return _zones_as_frames(path, read(0))
    if times:
        return Frames(len(times), read, np.array(times))
    return Frames(1, read, _own_time(read(0)))


def parts_of(pyvista: Any, data: Any, name: str = "") -> Frame:
    """The data sets that are not empty, in order, however they are nested."""
    if isinstance(data, pyvista.PartitionedDataSet):
        data = pyvista.MultiBlock(list(data))
    if not isinstance(data, pyvista.MultiBlock):
        return {name: data} if data is not None and data.n_points else {}
    parts: Frame = {}
    for number, (key, block) in enumerate(zip(data.keys(), data, strict=True)):
        own = key if key and data.keys().count(key) == 1 else f"Block-{number:02}"
        parts |= parts_of(pyvista, block, f"{name}/{own}".lstrip("/"))
    return parts


def same_mesh(one: Any, other: Any) -> bool:
    return one.n_cells == other.n_cells and np.array_equal(one.points, other.points)


def _require_whole_arrays(mesh: Any) -> None:
    """pyvista would only warn."""
    for arrays, count in (mesh.GetPointData(), mesh.n_points), (mesh.GetCellData(), mesh.n_cells):
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            if (length := array.GetNumberOfTuples()) != count:
                raise ValueError(f"{array.GetName()} has {length} values, and should have {count}")


@contextlib.contextmanager
def _watching(pyvista: Any, path: Path, kind: str) -> Iterator[None]:
    """VTK reports a fault only in its log, and returns what it has read so far."""
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        try:
            yield
        except Refusal:
            raise
        except Exception as error:  # pyvista's readers fail in many ways.
            complaints = [str(error)]
        else:
            complaints = []
    warned = [event for event in log.warning_events if "error" in str(event).lower()]
    complaints = [str(event) for event in [*log.error_events, *warned]] + complaints
    if complaints:
        cause = " ".join(re.sub(r"^.*, line \d+|\(0x\w+\)", "", complaints[0]).split())
        raise Refusal(
            f"pyvista cannot read {path} in the {kind} format ({cause:.200}). Check that it and "
            "the files that it names are whole, and that ParaView opens it."
        )


def _open_reader(pyvista: Any, path: Path, kind: str) -> tuple[Any, list[float]]:
    if kind == "XDMF":
        return _open_xdmf(pyvista, path)
    if kind == "OpenFOAM":
        reader = open_case(pyvista, path)
    else:
        suffix = path.suffix.lower() if path.suffix.lower() in _BY_SUFFIX else ".vtk"
        suffix = {"Tecplot": ".dat", "EnSight": ".case"}.get(kind, suffix)
        is_own = suffix == path.suffix or suffix == ".series"
        reader = pyvista.get_reader(path, force_ext=None if is_own else suffix)
    return reader, list(reader.time_values) if isinstance(reader, pyvista.TimeReader) else []


def _open_xdmf(pyvista: Any, path: Path) -> tuple[Any, list[float]]:
    import h5py

    # VTK crashes, or leaves an array unset, where the data is not there.
    items = list(ElementTree.parse(path).iter())
    for item in items:
        if item.get("Format") == "HDF":
            file, _, name = (item.text or "").strip().rpartition(":")
            if not (path.parent / file).is_file():
                raise Refusal(f"The XDMF file {path} needs {file}. Put that file beside it.")
            with reading(path.parent / file), h5py.File(path.parent / file, "r") as data:
                data[name]

    class MeshReader(pyvista.XdmfReader):
        @property
        def time_values(self) -> list[float]:
            try:
                return super().time_values
            except TypeError:  # pyvista takes every XDMF file to have times.
                return [0.0]

    reader = MeshReader(path)
    return reader, reader.time_values if any(item.tag == "Time" for item in items) else []


def _own_time(frame: Frame) -> np.ndarray | None:
    notes = next(iter(frame.values())).field_data
    times = (np.ravel(notes[name]) for name in notes if is_time(name))
    return next((time for time in times if time.size == 1 and time.dtype.kind in "iuf"), None)


def _zones_as_frames(path: Path, zones: Frame) -> Frames:
    """Tecplot's zones are times if they give times or share one mesh, and else parts of one."""
    parts = list(zones.values())
    text = path.read_text(encoding="latin-1")
    # VTK skips these times, and stops at a zone that it cannot read.
    stated = tecplot.SOLUTION_TIME.findall(text)
    if len(re.findall(r"(?im)^\s*ZONE\b", text)) != len(parts):
        raise Refusal(f"pyvista reads only some of the Tecplot zones of {path}. Save it as .vtu.")
    if len(stated) != len(parts):
        is_series = all(same_mesh(parts[0], part) for part in parts)
        frames = [{"": part} for part in parts] if is_series else [zones]
        return Frames(len(frames), frames.__getitem__, None)
    times, steps = np.unique(np.array(stated, float), return_inverse=True)
    frames = [
        {f"zone{i}": parts[zone] for i, zone in enumerate(np.flatnonzero(steps == step))}
        for step in range(len(times))
    ]
    return Frames(len(frames), frames.__getitem__, times)
