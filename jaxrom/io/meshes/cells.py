"""The cells of an unstructured mesh as NumPy arrays, numbered as VTK numbers them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

POLYHEDRON = 42


class Ragged(NamedTuple):
    """Rows of unequal lengths. Row i is entries[offsets[i] : offsets[i + 1]]."""

    offsets: Int[np.ndarray, " rows+1"]
    entries: Int[np.ndarray, " entries"]

    @classmethod
    def of_lengths(cls, lengths: Any, entries: Any) -> Self:
        offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
        return cls(offsets, np.array(entries, np.int64).ravel())

    @classmethod
    def of_table(cls, table: Int[np.ndarray, "rows columns"]) -> Self:
        return cls.of_lengths(np.full(len(table), table.shape[1]), table)

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[int]]) -> Self:
        return cls.of_lengths([len(row) for row in rows], [x for row in rows for x in row])

    @classmethod
    def joined(cls, parts: Sequence["Ragged"], shifts: Sequence[int]) -> Self:
        """One after another, with a shift added to the entries of each."""
        entries = [part.entries + shift for part, shift in zip(parts, shifts, strict=False)]
        return cls.of_lengths(np.concatenate([x.lengths for x in parts]), np.concatenate(entries))

    @property
    def lengths(self) -> Int[np.ndarray, " rows"]:
        return np.diff(self.offsets)

    @property
    def rows(self) -> Int[np.ndarray, " entries"]:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def take(self, rows: Int[np.ndarray, " n"]) -> "Ragged":
        lengths = self.lengths[rows]
        jumps = self.offsets[rows] - (np.cumsum(lengths) - lengths)
        places = np.repeat(jumps, lengths) + np.arange(lengths.sum())
        return Ragged.of_lengths(lengths, self.entries[places])

    def reversed(self) -> "Ragged":
        """With each row back to front."""
        ends = (self.offsets[:-1] + self.offsets[1:] - 1)[self.rows]
        return Ragged(self.offsets, self.entries[ends - np.arange(len(self.entries))])

    def renumbered(self, numbers: Int[np.ndarray, " n"]) -> "Ragged":
        return Ragged(self.offsets, numbers[self.entries])

    def means(self, values: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "rows 3"]:
        """For each row, the mean of the values that its entries point to."""
        sums = sum_by(self.rows, values[self.entries], len(self.lengths))
        return sums / np.maximum(self.lengths, 1)[:, None]


def sum_by(
    groups: Int[np.ndarray, " n"], vectors: Float[np.ndarray, "n 3"], count: int
) -> Float[np.ndarray, "count 3"]:
    return np.stack([np.bincount(groups, column, count) for column in vectors.T], axis=1)


@dataclasses.dataclass(frozen=True)
class Unstructured:
    points: Float[np.ndarray, "points 3"]
    types: Int[np.ndarray, " cells"]
    # The points of each cell.
    nodes: Ragged
    # The points of each face, and the faces of each cell. Only polyhedra have any.
    faces: Ragged
    cell_faces: Ragged

    @classmethod
    def of_cells(cls, points: Float[np.ndarray, "points axes"], types: Any, nodes: Ragged) -> Self:
        """From cells that are no polyhedra, in a space of up to three dimensions."""
        count = len(nodes.lengths)
        if nodes.entries.size and not 0 <= nodes.entries.min() <= nodes.entries.max() < len(points):
            raise ValueError(f"its cells refer to points beyond the {len(points)} that it has")
        points = np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])
        no_faces = Ragged.of_lengths(np.zeros(count, int), [])
        return cls(points, np.full(count, types, np.uint8), nodes, Ragged.of_rows([]), no_faces)

    @classmethod
    def of_faces(
        cls,
        points: Float[np.ndarray, "points 3"],
        faces: Ragged,
        owners: Int[np.ndarray, " faces"],
        neighbours: Int[np.ndarray, " faces"],
    ) -> Self:
        """Polyhedra, from the cell behind each face and the cell before it, or else -1."""
        sides = np.concatenate([owners, neighbours])
        order = np.argsort(sides, kind="stable")[(sides < 0).sum() :]
        own = Ragged.joined([faces, faces.reversed()], [0, 0]).take(order)
        cell_faces = Ragged.of_lengths(np.bincount(sides[order]), np.arange(len(order)))
        pairs = np.unique(sides[order][own.rows] * len(points) + own.entries)
        cells, entries = np.divmod(pairs, max(len(points), 1))
        plain = cls.of_cells(points, POLYHEDRON, Ragged.of_lengths(np.bincount(cells), entries))
        return dataclasses.replace(plain, faces=own, cell_faces=cell_faces)

    @classmethod
    def of_grid(cls, grid: Any) -> Self:
        """From any pyvista data set."""
        grid = grid.cast_to_unstructured_grid()
        if not grid.n_cells:
            return cls.of_cells(grid.points, 0, Ragged.of_rows([]))
        plain = cls.of_cells(grid.points, grid.celltypes, _from_vtk(grid.GetCells()))
        if POLYHEDRON not in plain.types:
            return plain
        faces, cell_faces = grid.GetPolyhedronFaces(), grid.GetPolyhedronFaceLocations()
        return dataclasses.replace(plain, faces=_from_vtk(faces), cell_faces=_from_vtk(cell_faces))

    @classmethod
    def joined(cls, parts: Sequence["Unstructured"]) -> Self:
        point_shifts = np.cumsum([0, *(len(part.points) for part in parts)]).tolist()
        face_shifts = np.cumsum([0, *(len(part.faces.lengths) for part in parts)]).tolist()
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.types for part in parts]),
            Ragged.joined([part.nodes for part in parts], point_shifts),
            Ragged.joined([part.faces for part in parts], point_shifts),
            Ragged.joined([part.cell_faces for part in parts], face_shifts),
        )

    @property
    def centres(self) -> Float[np.ndarray, "cells 3"]:
        return self.nodes.means(self.points)

    def take(self, cells: Int[np.ndarray, " n"]) -> "Unstructured":
        """Those cells, with all the points."""
        own = self.cell_faces.take(cells)
        faces, cell_faces = self.faces.take(own.entries), np.arange(len(own.entries))
        nodes, types = self.nodes.take(cells), self.types[cells]
        return Unstructured(self.points, types, nodes, faces, Ragged(own.offsets, cell_faces))

    def with_points(
        self, points: Float[np.ndarray, "new 3"], numbers: Int[np.ndarray, " old"]
    ) -> "Unstructured":
        nodes, faces = self.nodes.renumbered(numbers), self.faces.renumbered(numbers)
        return Unstructured(points, self.types, nodes, faces, self.cell_faces)

    def has_cells_of(self, other: "Unstructured") -> bool:
        return all(map(np.array_equal, self.nodes, other.nodes))

    def to_grid(self) -> Any:
        import pyvista

        grid = pyvista.UnstructuredGrid()
        grid.points = self.points
        types = pyvista.convert_array(self.types, deep=True)
        if POLYHEDRON in self.types:
            grid.SetPolyhedralCells(types, *map(_to_vtk, (self.nodes, self.cell_faces, self.faces)))
        else:
            grid.SetCells(types, _to_vtk(self.nodes))
        return grid


def _from_vtk(cells: Any) -> Ragged:
    import pyvista

    arrays = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    return Ragged(*(np.array(pyvista.convert_array(array), np.int64) for array in arrays))


def _to_vtk(rows: Ragged) -> Any:
    import pyvista

    return pyvista.CellArray.from_arrays(rows.offsets, rows.entries, deep=True)
