"""A mesh that is built only when it is needed, and the fields that a file holds on it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxrom.io.meshes.cells import Unstructured
from jaxrom.io.meshes.volumes import cell_volumes, point_volumes

Location = Literal["point", "cell"]


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    # Meshes with one key are numbered alike, which is then known without building them.
    key: Hashable
    # It gives the cells, or a pyvista data set.
    build: Callable[[], Any]
    # The cells' volumes, where the format has a quicker way to them than building the cells.
    measure: Callable[[], np.ndarray] | None = None

    @functools.cached_property
    def _built(self) -> Any:
        return self.build()

    @functools.cached_property
    def cells(self) -> Unstructured:
        built = self._built
        return built if isinstance(built, Unstructured) else Unstructured.of_grid(built)

    def to_grid(self) -> Any:
        """A pyvista data set of the caller's own."""
        built = self._built
        return built.to_grid() if isinstance(built, Unstructured) else built.copy()

    def volumes(self, location: Location) -> Float[np.ndarray, " n"]:
        if location == "point":
            return point_volumes(self.cells)
        return self.measure() if self.measure else cell_volumes(self.cells)

    def has_points_of(self, other: "Mesh") -> bool:
        return self.key == other.key or np.array_equal(self.cells.points, other.cells.points)

    def equals(self, other: "Mesh") -> bool:
        if self.key == other.key:
            return True
        return self.has_points_of(other) and self.cells.has_cells_of(other.cells)


class Snapshot(NamedTuple):
    values: Shaped[np.ndarray, "n ..."]
    mesh: Mesh


class Field(NamedTuple):
    """One variable through a file's steps, in the order of time."""

    location: Location
    length: int
    # A step, or None if it lacks the variable. It raises `Refusal` if it is unreadable.
    read: Callable[[int], Snapshot | None]
    times: Float[np.ndarray, " length"] | None
    # Whether it is a part or a second name of another field, or bookkeeping.
    is_aside: bool = False
    # Whether NaN stands for a value that the file marks as missing.
    has_fills: bool = False
    # Whether an unreadable step is left out wherever it is, and not only at the end.
    skips_unreadable: bool = False
    # The warnings that go with reading it.
    doubts: Callable[[], list[str]] = list


class MeshFile(NamedTuple):
    fields: dict[str, Field]
    # What fields may be written on, if the file holds none.
    mesh: Callable[[], Mesh]
    # For each variable that is not read, the reason and the remedy.
    refused: dict[str, str]
    # Whether a variable is a column, with no axis of time, as it is in a plain table.
    is_table: bool = False
