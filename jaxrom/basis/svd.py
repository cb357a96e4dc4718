"""Singular vectors of snapshots in an inner product, exact or randomized. Runs on the host.

Both algorithms find an orthonormal frame for the snapshots and then take a small SVD in it. Neither
forms the snapshots' Gram matrix, which would lose every singular value below 1e-8 of the largest.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

from jaxrom.basis.weights import HostWeights, cholesky, weigh

Rows = Inexact[np.ndarray, "_ n"]

OVERSAMPLING = 10
POWER_ITERATIONS = 3


class Spectrum(NamedTuple):
    """Singular values, and their modes as `rotation @ frame`, to be multiplied out once cut."""

    values: Float[np.ndarray, " r"]
    rotation: Inexact[np.ndarray, "r _"]
    frame: Rows

    def modes(self, count: int) -> Rows:
        return self.rotation[:count] @ self.frame


def exact_svd(snapshots: Rows, weights: HostWeights) -> Spectrum:
    frame, coefficients = _orthonormalize(snapshots, weights)
    return _in_frame(coefficients, frame)


def randomized_svd(snapshots: Rows, weights: HostWeights, rank: int, seed: int) -> Spectrum:
    """Subspace iteration (Halko, Martinsson and Tropp), orthonormalised at every pass."""
    width = min(rank + OVERSAMPLING, *snapshots.shape)
    mixing = np.random.default_rng(seed).standard_normal((width, len(snapshots)))
    for _ in range(POWER_ITERATIONS + 1):
        frame, _ = _orthonormalize(mixing @ snapshots, weights)
        coefficients = snapshots @ weigh(weights, frame).conj().T
        mixing = np.linalg.qr(coefficients)[0].conj().T
    return _in_frame(coefficients, frame)


def _in_frame(coefficients: Inexact[np.ndarray, "m r"], frame: Rows) -> Spectrum:
    _, values, rotation = np.linalg.svd(coefficients, full_matrices=False)
    return Spectrum(values, rotation, frame)


def _orthonormalize(rows: Rows, weights: HostWeights) -> tuple[Rows, Inexact[np.ndarray, "m r"]]:
    """An M-orthonormal frame, and coefficients such that rows = coefficients @ frame."""
    columns, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    frame, coefficients = columns.T, triangle.T
    if weights is None:
        return frame, coefficients
    # Only M's products are needed, so that a sparse M is never factorised or made dense.
    factor = cholesky(frame @ weigh(weights, frame).conj().T)
    return scipy.linalg.solve_triangular(factor, frame, lower=True), coefficients @ factor
