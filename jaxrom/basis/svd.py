"""Singular vectors of snapshots in an inner product: by QR, by their Gram matrix, or randomized."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

from jaxrom.basis.tall import SnapshotRows, absorb_columns, mix, triangle
from jaxrom.basis.truncation import Truncation
from jaxrom.basis.weights import HostWeights, cholesky, weigh

OVERSAMPLING = 10
POWER_ITERATIONS = 3
# The Gram matrix gives σ a relative error of about ε (σ₁/σ)². These are the least σ/σ₁ at which its
# modes are kept, and its singular values reported.
GRAM_KEEPS, GRAM_REPORTS = 1e-5, 1e-6


class Spectrum(NamedTuple):
    """Singular values, and their modes as `rotation @ frame`, to be multiplied out once cut."""

    values: Float[np.ndarray, " r"]
    rotation: Inexact[np.ndarray, "r _"]
    frame: SnapshotRows
    tail_energy: float = 0.0  # The Σσ² that `values` leaves out.

    def modes(self, count: int) -> SnapshotRows:
        return mix(self.rotation[:count], self.frame)


def exact_svd(snapshots: SnapshotRows, weights: HostWeights) -> Spectrum:
    """By QR, which keeps singular values down to round-off."""
    if weights is not None:
        frame, coefficients = _orthonormalize(snapshots, weights)
        return _in_frame(coefficients, frame)
    # Xᵀ = QR, so X has Rᵀ's left singular vectors, and Q is never needed.
    left, values, _ = np.linalg.svd(triangle(snapshots).T, full_matrices=False)
    return _from_left_vectors(values, left, snapshots)


def gram_svd(
    snapshots: SnapshotRows, weights: HostWeights, truncation: Truncation
) -> Spectrum | None:
    """The method of snapshots, at a third of QR's cost. None if it cannot resolve what is kept."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = snapshots @ weigh(weights, snapshots).conj().T
    if (found := spectrum_of_gram(gram, truncation)) is None:
        return None
    values, left, tail_energy = found
    return _from_left_vectors(values, left, snapshots)._replace(tail_energy=tail_energy)


def spectrum_of_gram(
    gram: Inexact[np.ndarray, "m m"], truncation: Truncation
) -> tuple[Float[np.ndarray, " r"], Inexact[np.ndarray, "m r"], float] | None:
    """The singular values that it resolves, their left vectors, and the Σσ² of the others."""
    if not 1e-280 < (total := np.trace(gram).real) < np.inf:
        return None
    squares, left = np.linalg.eigh(gram)
    values, left = np.sqrt(abs(squares[::-1])), left[:, ::-1]
    limit = GRAM_REPORTS * values[0]
    known = values > limit
    # The count must not hang on the values that are not known, whatever they are.
    count, most = (truncation.count(np.where(known, values, guess)) for guess in (0, limit))
    if count != most or count > np.sum(values > GRAM_KEEPS * values[0]):
        return None
    tail_energy = np.sum(values[~known] ** 2) + 4 * np.finfo(float).eps * total
    return values[known], left[:, known], tail_energy


def spectrum_by_qr(
    blocks: Iterable[SnapshotRows],
) -> tuple[Float[np.ndarray, " r"], Inexact[np.ndarray, "m r"], float]:
    """As `spectrum_of_gram`, but down to round-off, and from the matrix's blocks of columns."""
    upper, size = None, 0
    for block in blocks:
        upper, size = absorb_columns(upper, block), size + block.shape[1]
    assert upper is not None
    left, values, _ = np.linalg.svd(upper.T)
    known = values > 2 * np.sqrt(size) * np.finfo(float).eps * np.linalg.norm(values)
    return values[known], left[:, known], float(np.sum(values[~known] ** 2))


def randomized_svd(snapshots: SnapshotRows, weights: HostWeights, rank: int, seed: int) -> Spectrum:
    """Subspace iteration (Halko, Martinsson and Tropp), orthonormalised at every pass."""
    width = min(rank + OVERSAMPLING, *snapshots.shape)
    mixing = np.random.default_rng(seed).standard_normal((width, len(snapshots)))
    for _ in range(POWER_ITERATIONS + 1):
        frame, _ = _orthonormalize(mixing @ snapshots, weights)
        coefficients = snapshots @ weigh(weights, frame).conj().T
        mixing = np.linalg.qr(coefficients)[0].conj().T
    return _in_frame(coefficients, frame)


def reorthonormalize(modes: SnapshotRows, weights: HostWeights) -> SnapshotRows:
    """Make nearly orthonormal modes orthonormal, each moving only against those before it."""
    with jax.default_matmul_precision("highest"):
        gram = np.asarray(modes @ weigh(weights, modes).conj().T)
    if abs(gram - np.eye(len(gram))).max(initial=0) <= 64 * np.finfo(gram.dtype).eps:
        return modes
    return mix(np.linalg.inv(cholesky(gram)), modes)


def _from_left_vectors(values: np.ndarray, left: np.ndarray, snapshots: SnapshotRows) -> Spectrum:
    """Mode i is wᵢᴴX / σᵢ. Its error of ε σ₁/σᵢ spoils orthogonality, but no projection."""
    divisors = np.maximum(values, np.finfo(float).tiny)
    return Spectrum(values, left.conj().T * (1 / divisors[:, None]), snapshots)


def _in_frame(coefficients: Inexact[np.ndarray, "m r"], frame: SnapshotRows) -> Spectrum:
    _, values, rotation = np.linalg.svd(coefficients, full_matrices=False)
    return Spectrum(values, rotation, frame)


def _orthonormalize(
    rows: SnapshotRows, weights: HostWeights
) -> tuple[SnapshotRows, Inexact[np.ndarray, "m r"]]:
    """An M-orthonormal frame, and coefficients such that rows = coefficients @ frame."""
    columns, upper = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    frame, coefficients = columns.T, upper.T
    if weights is None:
        return frame, coefficients
    # Only M's products are needed, so that a sparse M is never factorised or made dense.
    factor = cholesky(frame @ weigh(weights, frame).conj().T)
    return scipy.linalg.solve_triangular(factor, frame, lower=True), coefficients @ factor
