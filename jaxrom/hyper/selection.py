"""Choosing rows from which the span of U, whose columns are modes, can be rebuilt."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Inexact, Int

from jaxrom.basis.layout import Layout

Rows = Int[np.ndarray, " rows"]
Columns = Inexact[np.ndarray, "n r"]


def deim(modes: Inexact[ArrayLike, "n r"]) -> Rows:
    """For each independent column in turn, the row where interpolation so far misses it most."""
    remainder = _read(modes).T.copy()
    thresholds = 1e-10 * abs(remainder).max(axis=1)
    rows = []
    for index, column in enumerate(remainder):
        row = int(abs(column).argmax())
        if abs(column[row]) > thresholds[index]:
            rows.append(row)
            later = remainder[index + 1 :]
            later -= np.outer(later[:, row] / column[row], column)
    return np.array(rows, int)


def qdeim(modes: Inexact[ArrayLike, "n r"]) -> Rows:
    """The first pivots of a pivoted QR of Uᵀ, one for each independent column."""
    return _pivots(_frame(modes))


def oversample(modes: Inexact[ArrayLike, "n r"], rows: Any, count: int) -> Rows:
    """Add rows up to `count`, where they most raise PᵀU's smallest singular values (GappyPOD+E).

    The weakest eighth of the directions are served at once, which takes few passes over U.
    """
    frame, chosen = _frame(modes), np.asarray(rows, int)
    while (missing := min(count, len(frame)) - len(chosen)) > 0:
        batch = min(missing, max(frame.shape[1] // 8, 1))
        weakest = np.linalg.eigh(frame[chosen].conj().T @ frame[chosen])[1][:, :batch]
        free = np.delete(np.arange(len(frame)), chosen)
        chosen = np.append(chosen, free[_pivots((frame @ weakest)[free])])
    return chosen


def read_cells(cells: Any, layout: Layout) -> Rows:
    """The cell of each row, numbered from 0. With no cells, each row is its own."""
    if cells is None:
        return np.arange(layout.size)
    flat = layout.broadcast(cells)
    if flat is None or flat.dtype.kind not in "iu":
        raise ValueError(
            f"cells must be integers that broadcast to the state's shape {layout}, giving each "
            "entry's cell: np.arange(n) for a state of shape (variables, n)."
        )
    return np.unique(np.asarray(flat), return_inverse=True)[1]


def grow(rows: Rows, cells: Rows) -> Rows:
    """Every row of each cell that was hit, in order."""
    return np.flatnonzero(np.isin(cells, cells[rows]))


def _pivots(columns: Columns) -> Rows:
    pivots = scipy.linalg.qr(columns.T, mode="r", pivoting=True, check_finite=False)[1]
    return pivots[: columns.shape[1]].astype(int)


def _frame(modes: Any) -> Columns:
    """Orthonormal columns with the same span."""
    columns = _read(modes)
    if np.allclose(columns.conj().T @ columns, np.eye(columns.shape[1]), atol=1e-6):
        return columns
    return scipy.linalg.orth(columns)


def _read(modes: Any) -> Columns:
    columns = np.asarray(modes)
    if columns.ndim != 2 or not np.isfinite(columns).all() or not columns.any():
        raise ValueError(
            f"modes must be a finite, non-zero matrix with a mode in each column; it has shape "
            f"{columns.shape}."
        )
    return columns.astype(np.result_type(columns, float), copy=False)
