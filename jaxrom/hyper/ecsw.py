"""Energy-conserving sampling and weighting: a few cells, weighted to stand for them all."""

import functools
from typing import Any, ClassVar, Self

import numpy as np
import scipy.optimize
import scipy.sparse
from jaxtyping import Float, Int

from jaxrom.core.warnings import SamplingWarning, warn
from jaxrom.hyper.fitting import kind_weights
from jaxrom.hyper.request import Request, Source
from jaxrom.hyper.sample import AbstractProjectingSample
from jaxrom.hyper.selection import Columns, Rows
from jaxrom.hyper.training import TrainingVectors, tested_residuals
from jaxrom.hyper.weighing import AbstractWeighingSample, least_squares_frame

_TANGENT_WEIGHT = 0.3


class Ecsw(AbstractProjectingSample):
    """V⁺R ≈ Σₑ ξₑ V⁺ₑRₑ, over a few cells e."""

    method: ClassVar[str] = "ecsw"
    patchwise: ClassVar[bool] = True

    @classmethod
    def build(cls, request: Request) -> Self:
        duals = request.duals

        def shares(size: int, by_cell: Any) -> TrainingVectors:
            return request.rates(size, lambda rates: by_cell(duals * rates[:, None]))

        frame = (request.root_weights * request.modes).T
        rows, weights, condition = _weighted_rows(request, shares, frame)
        projector = duals[:, rows] * weights
        return cls.on(request.rom.basis, request.restrict(rows), condition, projector=projector)


class EcswOfResidual(AbstractWeighingSample):
    """Minimise Σₑ ξₑ ‖(A r)ₑ‖², over a few cells e."""

    method: ClassVar[str] = "ecsw"
    patchwise: ClassVar[bool] = True

    @classmethod
    def build(cls, request: Request) -> Self:
        scale, frame = least_squares_frame(request)
        shares = functools.partial(request.residuals, function=tested_residuals)
        rows, weights, condition = _weighted_rows(request, shares, frame)
        weighting = np.sqrt(weights) * scale[rows]
        return cls.on(request.rom.basis, request.restrict(rows), condition, weighting=weighting)


def _weighted_rows(
    request: Request, shares: Source, frame: Columns
) -> tuple[Rows, Float[np.ndarray, " rows"], float]:
    """The rows, their weights ξ, and the condition number of the frame's weighted rows."""
    if not (request.rank is None and request.rows is None and request.rate_basis is None):
        raise ValueError("ECSW picks its own cells, by tol. Drop rank, rows and rate_basis.")
    cells, sizes = request.cells, np.bincount(request.cells)
    members = scipy.sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))

    def by_cell(by_row: np.ndarray) -> np.ndarray:
        return np.stack([(members @ kind.T).T for kind in by_row])

    size = 8 * frame.shape[1] * len(sizes)  # The search reads them many times, so take fewer.
    weights = cell_weights(shares(size, by_cell), sizes, request.tol)[cells]
    rows = np.flatnonzero(weights)
    return rows, weights[rows], np.linalg.cond(np.sqrt(weights[rows, None]) * frame[rows])


def cell_weights(
    shares: TrainingVectors, sizes: Int[np.ndarray, " cells"], tol: float
) -> Float[np.ndarray, " cells"]:
    """Sparse ξ ≥ 0 with ‖G ξ − G 1‖ ≤ tol ‖G 1‖, where G's columns are the cells' shares.

    Cells are added greedily, a tenth more at a time, and weighted by non-negative least squares.
    `sizes` counts each cell's rows, of which there must be one for each mode.
    """
    table, rank = shares.vectors, shares.vectors.shape[2]
    totals = np.linalg.norm(table.sum(axis=-1), axis=(1, 2))
    table *= kind_weights(totals, _TANGENT_WEIGHT)[:, None, None, None]
    table = table.reshape(-1, len(sizes))
    table = np.vstack([table.real, table.imag]) if np.iscomplexobj(table) else table
    target, lengths = table.sum(axis=1), np.sqrt(np.einsum("ij,ij->j", table, table))
    if not target.any():
        raise ValueError("The projected rates are zero on all the data. Check the data's args.")
    weights, remainder, miss = np.zeros(len(sizes)), target, 1.0
    while miss > tol or sizes[weights > 0].sum() < rank:
        gains = np.where(weights > 0, -np.inf, remainder @ table / np.where(lengths, lengths, 1))
        active = np.flatnonzero(weights)
        active = np.union1d(active, np.argsort(-gains)[: len(active) // 10 + 1])
        # The solver works column by column, and is much faster on the triangular factor.
        triangle: Any = np.linalg.qr(np.column_stack([table[:, active], target]), mode="r")
        found = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=50 * len(active))[0]
        remainder, before = target - table[:, active] @ found, miss
        weights[active], miss = found, float(np.linalg.norm(remainder) / np.linalg.norm(target))
        if miss > before * (1 - 1e-9):
            break
    if miss > 10 * tol:
        warn(
            f"ECSW's weights miss the rates by {miss:.2g}, and cannot reach tol = {tol:g}.",
            SamplingWarning,
        )
    return weights
