"""Exodus II, which is NetCDF with the names of its variables kept apart from their values.

VTK's reader gives each block its own copy of the nodes, in another order than the file's.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.formats import netcdf
from jaxrom.io.formats.fills import NETCDF_DEFAULTS
from jaxrom.io.meshes.cells import Ragged, Unstructured
from jaxrom.io.meshes.frames import key_of
from jaxrom.io.meshes.joining import Variable
from jaxrom.io.meshes.mesh import Field, Mesh, MeshFile, Snapshot
from jaxrom.io.meshes.restarts import timeline

_AXES = ("coordx", "coordy", "coordz")
_HEX20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
# By the first letters of an element's type and its number of nodes: VTK's code, and its order.
_ELEMENTS: dict[tuple[str, int], tuple[int, Any]] = {
    **{(name, 1): (1, ...) for name in ("SPH", "CIR")},
    **{(name, 2): (3, ...) for name in ("BAR", "BEA", "EDG", "TRU", "SHE")},
    **{(name, 3): (21, ...) for name in ("BAR", "BEA", "EDG", "TRU")},
    **{(name, 3): (5, ...) for name in ("TRI", "SHE")},
    **{
        (name, n): (code, ...)
        for name in ("QUA", "SHE")
        for n, code in {4: 9, 8: 23, 9: 28}.items()
    },
    ("TRI", 6): (22, ...),
    ("TRI", 7): (34, ...),
    ("TET", 4): (10, ...),
    ("TET", 10): (24, ...),
    ("PYR", 5): (14, ...),
    ("PYR", 13): (27, ...),
    ("WED", 6): (13, ...),
    ("WED", 15): (26, [*range(9), 12, 13, 14, 9, 10, 11]),
    ("HEX", 8): (12, ...),
    ("HEX", 20): (25, _HEX20),
    ("HEX", 27): (29, [*_HEX20, 23, 24, 25, 26, 21, 22, 20]),
}
_A_PIECE = (
    "is one processor's piece of an Exodus file. Join the pieces first, with epu from SEACAS."
)
# The arrays of a variable, each with what to index it by after the time.
Arrays = list[tuple[str, tuple[int, ...]]]


def is_exodus(path: Path) -> bool:
    import h5py

    with path.open("rb") as file:
        start = file.read(2**14)
    if start.startswith(netcdf.CLASSIC_MARKS):  # Its dimensions come first.
        return b"num_nodes" in start and b"num_el_blk" in start
    if not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path, "r") as file:
        return "num_nodes" in file and "num_el_blk" in file


def open_exodus(path: Path) -> MeshFile:
    with _variables(path) as file:
        stated = np.array(file["time_whole"], float) if "time_whole" in file else np.empty(0)
        blocks = sorted(int(x[7:]) for x in file if re.fullmatch(r"connect\d+", x))
        found = _nodal(file, blocks) | _elemental(file, blocks)
        is_piece = "node_num_map" in file and "el_blk_ids_global" in file
    meshes = functools.cache(
        lambda own: Mesh((path.absolute(), own), functools.partial(_build, path, own))
    )
    whole = functools.partial(meshes, tuple(blocks))
    if is_piece and re.search(r"\.\d+\.\d+$", path.name) and not path.name.endswith(".1.0"):
        return MeshFile({}, whole, {name: _A_PIECE for name, _ in found})
    # A run that is stopped may leave the time of its last step unwritten.
    written = np.flatnonzero(stated < NETCDF_DEFAULTS["f4"])
    if not len(written):
        return MeshFile({}, whole, {})
    steps, times, doubts = timeline(path, stated[written].tolist())
    rows = [int(written[step[0]]) for step in steps]

    fields = {}
    for variable, (arrays, own) in found.items():
        read = functools.partial(_read, path, arrays, meshes(own), rows)
        field = Field(variable[1], len(rows), read, times, doubts=doubts.copy)
        fields[key_of(variable, found)] = field
    return MeshFile(fields | _vectors(fields), whole, {})


@contextlib.contextmanager
def _variables(path: Path) -> Iterator[Any]:
    """By name. Either library reads only the slice that is asked for."""
    import h5py

    with reading(path, "Exodus"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                yield file
        else:
            with netcdf.open_dataset(path) as dataset:
                yield dataset.variables


def _names(file: Any, key: str) -> list[str]:
    rows = np.array(file.get(key, []))
    names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
    return [name or f"{key}{number}" for number, name in enumerate(names, 1)]


def _nodal(file: Any, blocks: list[int]) -> dict[Variable, tuple[Arrays, tuple[int, ...]]]:
    found: dict[Variable, tuple[Arrays, tuple[int, ...]]] = {}
    for i, name in enumerate(_names(file, "name_nod_var")):
        # Old files keep all in one array.
        array = ("vals_nod_var", (i,)) if "vals_nod_var" in file else (f"vals_nod_var{i + 1}", ())
        found[name, "point"] = [array], tuple(blocks)
    return found


def _elemental(file: Any, blocks: list[int]) -> dict[Variable, tuple[Arrays, tuple[int, ...]]]:
    found: dict[Variable, tuple[Arrays, tuple[int, ...]]] = {}
    for number, name in enumerate(_names(file, "name_elem_var"), 1):
        if own := tuple(block for block in blocks if f"vals_elem_var{number}eb{block}" in file):
            found[name, "cell"] = [(f"vals_elem_var{number}eb{block}", ()) for block in own], own
    return found


def _read(path: Path, arrays: Arrays, mesh: Mesh, rows: list[int], step: int) -> Snapshot | None:
    with _variables(path) as file:
        values = np.concatenate([np.array(file[key][(rows[step], *at)]) for key, at in arrays])
    unwritten = values == values.dtype.type(NETCDF_DEFAULTS["f4"])
    return None if unwritten.all() else Snapshot(np.where(unwritten, np.nan, values), mesh)


def _vectors(fields: dict[str, Field]) -> dict[str, Field]:
    """Exodus stores only scalars. disp_x, disp_y and disp_z also go by disp, as in ParaView."""

    def stacked(reads: list[Callable[[int], Snapshot | None]], step: int) -> Snapshot | None:
        parts = [part for read in reads if (part := read(step))]
        if len(parts) < len(reads):
            return None
        return Snapshot(np.stack([part.values for part in parts], axis=1), parts[0].mesh)

    vectors = {}
    for first in (name for name in fields if name[-1] in "xX"):
        names = [first[:-1] + axis for axis in ("xyz" if first[-1] == "x" else "XYZ")]
        stem, own = first[:-1].rstrip("_"), [fields[name] for name in names if name in fields]
        if stem and stem not in fields and names[1] in fields:
            read = functools.partial(stacked, [field.read for field in own])
            vectors[stem] = own[0]._replace(read=read, is_aside=True)
    return vectors


def _has_vtk_order(nodes: np.ndarray) -> bool:
    """meshio leaves a quadratic hexahedron as VTK numbers it, with node 12 on the top face."""
    if len(nodes) < 20:
        return False
    to_top, to_side = np.linalg.norm((nodes[4] + nodes[[5, 0]]) / 2 - nodes[12], axis=1)
    return to_top < to_side


def _build(path: Path, blocks: tuple[int, ...]) -> Unstructured:
    with _variables(path) as file:
        axes = file["coord"] if "coord" in file else [file[x] for x in _AXES if x in file]
        points = np.stack([np.array(axis) for axis in axes], axis=1)
        codes, nodes = [], []
        for table in (file[f"connect{block}"] for block in blocks):
            kind = np.asarray(table.attrs["elem_type"]).astype(str).item().upper()
            if (element := _ELEMENTS.get((kind[:3], table.shape[-1]))) is None:
                raise Refusal(
                    f"{path} has Exodus elements of the type {kind}, which jaxrom does not "
                    "measure. Save the series from ParaView as .pvd."
                )
            codes.append(np.full(table.shape[0], element[0]))
            stored = np.array(table)
            order = ... if _has_vtk_order(points[stored[0] - 1]) else element[1]
            nodes.append(Ragged.of_table(stored[:, order]))
        cells = Ragged.joined(nodes, [-1] * len(nodes))
        return Unstructured.of_cells(points, np.concatenate(codes), cells)
