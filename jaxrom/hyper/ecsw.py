"""Energy-conserving sampling and weighting: a few cells, weighted to stand for them all."""

from typing import Any

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from jaxrom.core.warnings import SamplingWarning, warn
from jaxrom.hyper.gappy import kind_weights
from jaxrom.hyper.training import Training

_TANGENT_WEIGHT = 0.3


def cell_weights(
    shares: Training, sizes: Int[np.ndarray, " cells"], tol: float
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
