"""The program of the child process that runs VTK's readers.

It is run by its path and imports nothing of jaxrom, which would load JAX. Requests and answers are
pickles on its standard input and output. No pickle comes from a data file.
"""

import contextlib
import hashlib
import os
import pickle
import re
import signal
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista

# What defines a data set of each class, apart from an unstructured grid.
_ATTRIBUTES = {
    "ImageData": ("extent", "origin", "spacing", "direction_matrix"),
    "RectilinearGrid": ("x", "y", "z"),
    "StructuredGrid": ("points", "dimensions"),
    "PolyData": ("points", "verts", "lines", "faces", "strips"),
}


def read(path: str, suffix: str, step: int | None, known: Collection[bytes]) -> dict[str, Any]:
    """The file's times, and its parts at that step. A mesh whose digest is known is not sent."""
    if suffix == ".pvtu" and (pieces := _fenics_pieces(Path(path))):
        whole = pyvista.MultiBlock(pieces).combine(merge_points=False)
        return {"times": [], "parts": {"": describe(whole, known)}}
    is_own = path.endswith(suffix)
    reader = pyvista.get_reader(path, force_ext=None if is_own else suffix)
    times = list(reader.time_values) if isinstance(reader, pyvista.TimeReader) else []
    if step is not None and times:
        reader.set_active_time_point(step)
    elif step is not None and hasattr(reader.reader, "SetStep"):  # VTKHDF.
        reader.reader.SetStep(step)
    parts = parts_of(reader.read(validate=False))
    return {"times": times, "parts": {name: describe(x, known) for name, x in parts.items()}}


def _fenics_pieces(path: Path) -> list[Any]:
    """Legacy FEniCS lists the connectivity as cell data, for which VTK refuses the whole file."""
    root = ElementTree.parse(path)
    if root.find(".//PCellData/PDataArray[@Name='connectivity']") is None:
        return []
    files = [path.parent / piece.attrib["Source"] for piece in root.iter("Piece")]
    return [pyvista.get_reader(file).read(validate=False) for file in files]


def parts_of(data: Any, name: str = "") -> dict[str, Any]:
    """The data sets that are not empty, in order, however they are nested."""
    if isinstance(data, pyvista.PartitionedDataSet):
        data = pyvista.MultiBlock(list(data))
    if not isinstance(data, pyvista.MultiBlock):
        return {name: data} if data is not None and data.n_points else {}
    parts: dict[str, Any] = {}
    for number, (key, block) in enumerate(zip(data.keys(), data, strict=True)):
        own = key if key and data.keys().count(key) == 1 else f"Block-{number:02}"
        parts |= parts_of(block, f"{name}/{own}".lstrip("/"))
    return parts


def arrays_of(mesh: Any) -> dict[Any, np.ndarray]:
    arrays = {}
    for location, count in ("point", mesh.n_points), ("cell", mesh.n_cells):
        for name, array in getattr(mesh, f"{location}_data").items():
            if len(array) != count:  # pyvista would only warn.
                raise ValueError(f"{name} has {len(array)} values, and should have {count}")
            if array.dtype.kind in "biufc":
                arrays[name, location] = np.array(array)
    return arrays


def describe(mesh: Any, known: Collection[bytes]) -> dict[str, Any]:
    kind, structure = _structure(mesh)
    digest = hashlib.sha1(kind.encode())
    for array in structure.values():
        digest.update(np.ascontiguousarray(array).data)
    return {
        "digest": digest.digest(),
        "structure": None if digest.digest() in known else (kind, structure),
        "arrays": arrays_of(mesh),
        "notes": {name: np.array(array) for name, array in mesh.field_data.items()},
    }


def _structure(mesh: Any) -> tuple[str, dict[str, np.ndarray]]:
    """Its class and what defines it. VTK's own pickles round some meshes and garble others."""
    kind = type(mesh).__name__
    if kind == "PolyData" and mesh.n_cells:
        _require_valid_cells(mesh.cast_to_unstructured_grid())
    if kind in _ATTRIBUTES:
        return kind, {name: np.array(getattr(mesh, name)) for name in _ATTRIBUTES[kind]}
    grid = mesh if kind == "UnstructuredGrid" else mesh.cast_to_unstructured_grid()
    if not grid.n_cells:
        return "PolyData", {"points": np.array(grid.points)}
    _require_valid_cells(grid)
    structure = {"points": np.array(grid.points), "types": np.array(grid.celltypes)}
    lists = {"nodes": grid.GetCells()}
    if pyvista.CellType.POLYHEDRON in structure["types"]:
        lists |= {
            "faces": grid.GetPolyhedronFaces(),
            "cell_faces": grid.GetPolyhedronFaceLocations(),
        }
    for name, rows in lists.items():
        structure[name] = np.array(pyvista.convert_array(rows.GetConnectivityArray()), np.int64)
        structure[f"{name}_offsets"] = np.array(
            pyvista.convert_array(rows.GetOffsetsArray()), np.int64
        )
    return "UnstructuredGrid", structure


def _require_valid_cells(grid: Any) -> None:
    """The parent measures the cells with VTK, which trusts their numbers."""
    nodes, lengths, types = grid.cell_connectivity, np.diff(grid.cell_offsets), grid.celltypes
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < grid.n_points:
        raise ValueError(f"its cells refer to points beyond the {grid.n_points} that it has")
    if len(lengths) != len(types) or lengths.min() < 0 or lengths.sum() != nodes.size:
        raise ValueError("the offsets of its cells do not fit their points")
    for kind in map(pyvista.CellType, np.unique(types).tolist()):
        try:
            count = kind.n_points
        except ValueError:  # Such a cell has any number of points.
            continue
        if kind and (lengths[types == kind] != count).any():
            raise ValueError(f"a cell of type {kind.name} does not have {count} points")


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """VTK reports a fault only in its log, and returns what it has read so far."""
    found: list[str] = []
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as log:
        try:
            yield found
        except Exception as error:  # pyvista's readers fail in many ways.
            found.append(str(error) or type(error).__name__)
    warned = [event for event in log.warning_events if "error" in str(event).lower()]
    found[:0] = [str(event) for event in [*log.error_events, *warned]]


def serve() -> None:
    """Answer with what `read` returns, or with the first complaint, until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C, and ends this process.
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Some readers print.
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        request = pickle.load(requests)
        with _complaints() as complaints:
            answer: Any = read(*request)
        if complaints:
            answer = " ".join(re.sub(r"^.*, line \d+|\(0x\w+\)", "", complaints[0]).split())
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        del answer


if __name__ == "__main__":
    serve()
