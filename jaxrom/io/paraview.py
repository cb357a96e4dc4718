"""`write_fields`: states, modes or errors on the user's own mesh, as files that ParaView opens."""

import math
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree, Shaped

from jaxrom.core.arrays import gather
from jaxrom.core.foreign import as_times, from_other_library
from jaxrom.core.inputs import is_list_of_numbers, one_of
from jaxrom.core.solution import Solution
from jaxrom.io.like import Like, read_like
from jaxrom.io.meshes.mesh import Location
from jaxrom.io.paths import PathLike

_SUFFIXES = {
    "ImageData": ".vti",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
    "PolyData": ".vtp",
}
# A longer axis is more likely a sign of the wrong mesh.
_MOST_COMPONENTS = 16


def write_fields(
    path: PathLike,
    ts: Float[ArrayLike, " times"] | None,
    ys: PyTree,
    *,
    like: Any,
    location: Location | None = None,
) -> None:
    """Write a series for ParaView. It needs the extra `mesh`.

    Args:
        path: A .pvd file. Its steps go in a folder of the same name beside it.
        ts: The times, in rising order. None counts 0, 1, 2, …, as for modes.
        ys: An array with time first, written as "ys", or a dict of them, whose keys name the
            fields. A state has a value, or a few components along its first or last axis, for each
            point or each cell. Complex fields get a _real and an _imag part; masked values are NaN.
        like: The mesh: a file or case that `read_fields` opens, or a pyvista data set.
        location: "point" or "cell", for a mesh that has equally many of both.
    """
    path = Path(path).expanduser()
    if path.suffix != ".pvd":
        raise ValueError(f"write_fields writes a series. Name it {path.with_suffix('.pvd')}.")
    one_of(location, (None, "point", "cell"), "location")
    meshes = read_like(like)
    fields = _named_arrays(ys)
    times = _read_times(ts, fields)
    mesh, placed = _on_a_mesh(fields, meshes, location)
    placed = {_as_attribute(name): own for name, own in placed.items()}
    suffix = _SUFFIXES.get(type(mesh).__name__, ".vtu")
    pieces = [Path(path.stem, f"{path.stem}_{step:04}{suffix}") for step in range(len(times))]
    targets = {file.resolve() for file in (path, *(path.parent / piece for piece in pieces))}
    if isinstance(like, str | os.PathLike) and Path(like).expanduser().resolve() in targets:
        raise ValueError(f"Writing {path} would overwrite its own mesh, {like}. Name another file.")

    (path.parent / path.stem).mkdir(parents=True, exist_ok=True)
    # Until the last step is written, no index may pass old and new ones off as a series.
    path.unlink(missing_ok=True)
    for step, (time, piece) in enumerate(zip(times, pieces, strict=True)):
        for name, (where, values) in placed.items():
            getattr(mesh, f"{where}_data")[name] = np.ascontiguousarray(values[step])
        mesh.field_data["TimeValue"] = [time]
        mesh.save(path.parent / piece)
    _write_index(path, times, pieces)


def _on_a_mesh(
    fields: dict[str, np.ndarray], like: Like, location: Location | None
) -> tuple[Any, dict[str, tuple[str, np.ndarray]]]:
    """A file may hold several meshes, as a case with regions does. The first that fits wins."""
    faults: list[ValueError] = []
    for meshes in like.candidates(list(fields)):
        fits = {}
        for label, mesh in meshes.items():
            grid = mesh.to_grid()
            grid = grid if type(grid).__name__ in _SUFFIXES else grid.cast_to_unstructured_grid()
            grid.clear_data()
            try:
                fits[label] = (
                    grid,
                    {
                        name: _place(name, values, grid, location, like.locations)
                        for name, values in fields.items()
                    },
                )
            except ValueError as error:
                faults.append(error)
        if len(fits) > 1:
            raise ValueError(
                f"The states fit several meshes of like: those of {', '.join(fits)}. Give a field "
                "one of those names."
            )
        if fits:
            return next(iter(fits.values()))
    raise faults[0]


def _as_attribute(name: str) -> str:
    """The name as VTK must be given it, since it puts it into its XML as it is."""
    if re.search(r"[\0-\x08\x0b\x0c\x0e-\x1f]", name):
        raise ValueError(f"XML cannot hold the control characters of {name!r}. Rename the field.")
    # Some readers take the first > for the end of a tag, and XML reads other spaces as blanks.
    return re.sub(r'[<>&"\t\n\r]', lambda found: f"&#{ord(found[0])};", name)


def _named_arrays(ys: PyTree) -> dict[str, np.ndarray]:
    if isinstance(ys, Solution):
        raise TypeError("write_fields takes states, not a Solution. Pass its .ts and .ys.")
    ys = jax.tree.map(from_other_library, ys)
    if isinstance(ys, list) and len({np.shape(y) for y in ys}) == 1 and hasattr(ys[0], "shape"):
        ys = np.ma.stack(ys)  # A list of states.
    fields: dict[str, np.ndarray] = {}
    for keys, leaf in jax.tree.leaves_with_path(ys, is_leaf=is_list_of_numbers):
        name = jax.tree_util.keystr(keys, simple=True, separator="_") or "ys"
        name = f"ys_{name}" if name[0].isdigit() and not isinstance(ys, dict) else name
        values = gather(leaf)
        if values.dtype.kind not in "biufc" or values.ndim < 2:
            raise ValueError(
                f"{name} is {values.dtype} of shape {values.shape}, but must hold numbers, with "
                "time as its first axis. Pass a single state as y[None]."
            )
        if np.ma.is_masked(leaf):
            values = np.where(leaf.mask, np.nan, values)
        if np.iscomplexobj(values):
            fields |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            fields[name] = values.astype(np.float32) if values.dtype == np.float16 else values
    if not fields:
        raise ValueError("ys holds no arrays. Pass states with time first, or a dict of them.")
    return fields


def _read_times(ts: Any, fields: dict[str, np.ndarray]) -> Float[np.ndarray, " times"]:
    counts = {name: len(values) for name, values in fields.items()}
    times = np.asarray(np.arange(max(counts.values())) if ts is None else as_times(ts), float)
    if times.ndim != 1 or set(counts.values()) != {len(times)} or not len(times):
        raise ValueError(
            f"ts has shape {times.shape}, and the numbers of states are {counts}. Give one time "
            "for each state, and put time on the first axis."
        )
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise ValueError("ts must be finite and rise, for ParaView sorts by it. Or pass ts=None.")
    return times


def _place(
    name: str, values: np.ndarray, mesh: Any, location: Location | None, usual: set[Location]
) -> tuple[str, Shaped[np.ndarray, "times n ..."]]:
    """Whether the field lies on points or cells, and its values in their order."""
    sizes = {"point": mesh.n_points, "cell": mesh.n_cells}
    fits = {
        where: arranged
        for where in ([location] if location else sizes)
        if (arranged := _arrange(name, values, sizes[where], _grid(mesh, where))) is not None
    }
    if not fits:
        raise ValueError(
            f"{name} has states of shape {values.shape[1:]}, but the mesh has {mesh.n_points} "
            f"points and {mesh.n_cells} cells. Give each {location or 'point or each cell'} a "
            "value or a row of components; reduced coordinates need basis.decode first."
        )

    def merit(where: str) -> tuple[bool, int, bool]:
        """Components come last and are few, as a rule; and the mesh's own fields show the kind."""
        return sizes[where] == values.shape[1], sizes[where], where in usual

    if len(fits) > 1 and merit("point") == merit("cell"):
        raise ValueError(
            f'{name} fits both the points and the cells. Pass location="point" or "cell".'
        )
    best = max(fits, key=merit)
    return best, fits[best]


def _grid(mesh: Any, where: str) -> tuple[int, ...]:
    """The counts of a structured mesh along x, y and z, without those of 1."""
    counts = (count - (where == "cell") for count in getattr(mesh, "dimensions", ()))
    return tuple(count for count in counts if count > 1)


def _arrange(name: str, values: np.ndarray, size: int, grid: tuple[int, ...]) -> np.ndarray | None:
    """As (times, size) or (times, size, components). None if the states do not fit."""
    options = [values[..., None], values, np.moveaxis(values, 1, -1)]
    if values.ndim == 4 and values.shape[1] == size:  # Tensors.
        options.append(values.reshape(len(values), size, -1))
    for option in options:
        *space, components = option.shape[1:]
        if not space or math.prod(space) != size or components > _MOST_COMPONENTS:
            continue
        space = [count for count in space if count > 1]
        if len(space) > 1 and grid:
            if tuple(space) == grid == grid[::-1]:
                raise ValueError(
                    f"{name} has states of shape {values.shape[1:]}, whose axes could be x, y or "
                    "y, x on this mesh. Flatten each state with x running fastest."
                )
            if tuple(space) == grid:  # VTK counts along x first.
                option = option.transpose(0, *range(option.ndim - 2, 0, -1), -1)
            elif tuple(space) != grid[::-1]:
                continue
        rows = option.reshape(len(values), size, components)
        return rows[..., 0] if components == 1 else rows
    return None


def _write_index(path: Path, times: Float[np.ndarray, " times"], pieces: list[Path]) -> None:
    """pyvista reads this list of files, but does not write it."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, piece in zip(times.tolist(), pieces, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=piece.as_posix())
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
