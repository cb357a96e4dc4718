"""The fields on the points and cells of a mesh file, and the volumes that they stand for."""

import collections
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.entry import Entry, Refusal, Role, unreadable
from jaxrom.io.formats.fills import with_nan
from jaxrom.io.formats.frames import Frame, Frames, open_frames, same_mesh

# ParaView's resampling clears this where a point lies outside the source.
_VALID = "vtkValidPointMask"


class Field(NamedTuple):
    name: str
    location: str  # "point" or "cell"
    parts: tuple[str, ...]

    def arrays(self, frame: Frame) -> list[Any]:
        """One for each part, or none if a part lacks it."""
        stores = [_store(frame[part], self.location) for part in self.parts if part in frame]
        found = [store[self.name] for store in stores if self.name in store]
        return found if len(found) == len(self.parts) else []

    def values(self, frame: Frame) -> np.ndarray:
        values = np.concatenate([np.asarray(array) for array in self.arrays(frame)])
        if self.name != _VALID and (valid := self._replace(name=_VALID).arrays(frame)):
            outside = np.concatenate(valid).reshape(-1, *[1] * (values.ndim - 1)) == 0
            return with_nan(values, outside)
        return values


def list_fields(path: Path, kind: str) -> dict[str, Entry]:
    frames = open_frames(path, kind)
    # Fields that a solver derives are often missing at the first time.
    last = frames.read(frames.count - 1)
    holders = collections.defaultdict(list)
    for part, mesh in last.items():
        for location in ("point", "cell"):
            for name, array in _store(mesh, location).items():
                if array.dtype.kind in "biufc":
                    holders[name, location].append(part)
    if not holders:
        raise Refusal(
            f"pyvista finds a mesh but no fields in {path}, in the {kind} format. Check that it is "
            "whole, and give the file that holds the solution."
        )

    entries = {}
    for (name, location), parts in holders.items():
        is_twice = (name, "point") in holders and (name, "cell") in holders
        key = f"{location}/{name}" if is_twice else name
        field = _on_the_whole(Field(name, location, tuple(parts)), frames)
        entry = _entry(path, field, frames)
        if len(distinct_parts({part: last[part] for part in field.parts})) < len(field.parts):
            entry = unreadable(entry.shape, "is on several copies of the mesh. Name one of them.")
        elif kind == "Tecplot" and frames.count == 1:
            entry = _as_column(entry)
        entries[key] = entry._replace(role=Role.ASIDE) if name.startswith("vtk") else entry
        for part in parts if len(parts) > 1 else []:
            alone = _entry(path, Field(name, location, (part,)), frames)
            entries[f"{part}/{key}"] = alone._replace(role=Role.ASIDE)
    return entries


def main_parts(frame: Frame) -> Frame:
    """Those of the highest dimension: the others are boundaries."""
    if len(frame) == 1:
        return frame
    dimensions = {name: mesh.max_cell_dimensionality for name, mesh in frame.items()}
    return {name: frame[name] for name in frame if dimensions[name] == max(dimensions.values())}


def distinct_parts(frame: Frame) -> Frame:
    kept: Frame = {}
    for name, mesh in frame.items():
        if not any(same_mesh(mesh, other) for other in kept.values()):
            kept[name] = mesh
    return kept


def _store(mesh: Any, location: str) -> Any:
    return mesh.point_data if location == "point" else mesh.cell_data


def _on_the_whole(field: Field, frames: Frames) -> Field:
    """The field without boundaries, and without copies of the mesh that hold nothing new."""
    if len(field.parts) == 1:
        return field
    first, last = frames.read(0), frames.read(frames.count - 1)
    parts = main_parts({part: last[part] for part in field.parts})

    def values(part: str, frame: Frame) -> list[Any]:
        return field._replace(parts=(part,)).arrays(frame)

    def repeats(part: str, other: str) -> bool:
        """XDMF's reader gives a series' first values to the grid that holds its mesh, too."""
        stays = np.array_equal(values(part, first), values(part, last))
        starts_alike = np.array_equal(values(part, first), values(other, first))
        return stays and starts_alike and same_mesh(last[part], last[other])

    kept = list(parts)
    for part in reversed(parts):
        if any(repeats(part, other) for other in kept if other != part):
            kept.remove(part)
    return field._replace(parts=tuple(kept))


def _entry(path: Path, field: Field, frames: Frames) -> Entry:
    last = frames.read(frames.count - 1)
    sample = field.values(last)
    shape, dtype = sample.shape, sample.dtype

    @functools.cache
    def start() -> int:
        return next(step for step in range(frames.count) if field.arrays(frames.read(step)))

    def load() -> np.ndarray:
        if start():
            warn(
                f"{field.name} is missing at the first {start()} of the {frames.count} times of "
                f"{path}, which are left out. read_fields gives the times that are read.",
                DataWarning,
            )
        snapshots = np.empty((frames.count - start(), *shape), dtype)
        for step in range(start(), frames.count):
            frame = frames.read(step)
            values = field.values(frame) if field.arrays(frame) else None
            if values is None or values.shape != shape:
                found = "is missing" if values is None else f"has shape {values.shape}"
                raise Refusal(
                    f"{field.name} {found} at step {step} of {path}, but has shape {shape} at the "
                    "last. Write it at every time, resampled to one mesh."
                )
            snapshots = snapshots.astype(np.result_type(snapshots, values), copy=False)
            snapshots[step - start()] = values
        return snapshots

    def volumes() -> np.ndarray | None:
        meshes = [frames.read(start())[part] for part in field.parts]
        found = np.concatenate([_volumes(mesh, field.location) for mesh in meshes])
        return found if found.any() else None

    return Entry(
        (frames.count, *shape),
        dtype.itemsize,
        load,
        has_fills=bool(field._replace(name=_VALID).arrays(last)),
        time_axis=0,
        stacked=True,
        times=lambda: None if frames.times is None else frames.times[start() :],
        volumes=volumes,
    )


def _as_column(entry: Entry) -> Entry:
    """A variable of one Tecplot zone is a column, whether or not the zone is a plain table."""
    return Entry(entry.shape[1:], entry.itemsize, lambda: entry.load()[0], as_fields=entry)


def _volumes(mesh: Any, location: str) -> Float[np.ndarray, " n"]:
    """Cells of a lower dimension than the rest have none. A point has a share of each cell."""
    if not mesh.n_cells:
        return np.zeros(mesh.n_points)
    grid = mesh.cast_to_unstructured_grid()
    grid.clear_data()
    sizes = grid.compute_cell_sizes().cell_data
    measures = [np.abs(np.asarray(sizes[measure])) for measure in ("Volume", "Area", "Length")]
    cells = next((measure for measure in measures if measure.any()), measures[0])
    if location == "cell":
        return cells
    corners = np.diff(grid.cell_offsets)
    shares = np.repeat(cells / np.maximum(corners, 1), corners)
    return np.bincount(grid.cell_connectivity, shares, minlength=grid.n_points)
