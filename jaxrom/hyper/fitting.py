"""Gappy POD: a basis U for the training vectors, and rows from which it can be fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxrom.core.warnings import SamplingWarning, warn
from jaxrom.hyper.selection import Columns, Rows
from jaxrom.hyper.training import TANGENT, VALUE, TrainingVectors

# The tangents keep the model stable, and need be less exact than the values. These are their
# weight in the POD and in the mismatch.
_TANGENT_WEIGHT, _TANGENT_STRICTNESS = 0.3, 0.1
_HELD_OUT_EVERY = 5
_GROWTH = 1.4

Select = Callable[[Columns], Rows]


class GappyFit(NamedTuple):
    """f ≈ U (PᵀU)⁺ Pᵀf. `training` holds the vectors of which U is the POD, unless it was given."""

    modes: Columns
    rows: Rows
    training: TrainingVectors | None = None

    @property
    def coefficients(self) -> Inexact[np.ndarray, "r rows"]:
        """(PᵀU)⁺."""
        return np.linalg.pinv(self.modes[self.rows], rcond=1e-10)

    @property
    def condition(self) -> float:
        return float(np.linalg.cond(self.modes[self.rows]))


class GramPod:
    """The POD of any subset of the training vectors, from one Gram matrix.

    That hides modes below 1e-7 of the first, which no fit needs, and is several times faster than
    a QR of so many vectors.
    """

    def __init__(self, training: TrainingVectors) -> None:
        self.vectors, self.sources = training
        self.flat = self.vectors.reshape(-1, self.vectors.shape[-1])
        self.gram = self.flat.conj() @ self.flat.T
        sizes = np.sqrt(self.gram.diagonal().real.reshape(len(self.vectors), -1).sum(axis=1))
        self.weights = kind_weights(sizes, _TANGENT_WEIGHT)

    def modes(self, rank: int, used: np.ndarray | bool = True) -> Columns:
        """At most `rank` modes: fewer if the vectors have no more."""
        weights = np.ravel(self.weights[:, None] * np.broadcast_to(used, self.sources.shape))
        energies, mixtures = np.linalg.eigh(self.gram * weights * weights[:, None])
        if not energies[-1] > 0:
            raise ValueError(
                "The right-hand side and its tangents are zero on all the data, so there is "
                "nothing to sample. Check the data's args."
            )
        kept = np.flatnonzero(energies > 1e-14 * energies[-1])[::-1][:rank]
        return ((weights[:, None] * mixtures[:, kept] / np.sqrt(energies[kept])).T @ self.flat).T


def kind_weights(sizes: Float[np.ndarray, " kinds"], tangent: float) -> Float[np.ndarray, " kinds"]:
    """Factors that give the values size 1 and the tangents size `tangent`."""
    weights = np.full(len(sizes), 1 / (sizes[VALUE] or 1))
    weights[TANGENT] = tangent / (sizes[TANGENT] or 1)
    return weights


def choose_rank(
    pod: GramPod, tests: Inexact[np.ndarray, "k n"], select: Select, tol: float, most: int
) -> int:
    """The first r, from K upwards, whose fit matches `tests @ f` on held-out vectors f."""
    held = pod.sources % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
    if not held.any():
        return most
    exact = (pod.vectors @ tests.T)[:, held]
    weights = kind_weights(np.linalg.norm(exact, axis=(1, 2)), _TANGENT_STRICTNESS)
    rank, modes, mismatches = min(len(tests), most), np.empty((0, 0)), {}
    while True:
        if modes.shape[1] < rank:
            modes = pod.modes(2 * rank, ~held)
        fit = GappyFit(modes[:, :rank], select(modes[:, :rank]))
        fitted = pod.vectors[:, :, fit.rows][:, held] @ (tests @ fit.modes @ fit.coefficients).T
        mismatches[rank] = (weights * np.linalg.norm(fitted - exact, axis=(1, 2))).max()
        if mismatches[rank] <= tol:
            return rank
        if modes.shape[1] < rank or rank == most:
            break
        rank = min(int(np.ceil(_GROWTH * rank)), most)
    best = min(mismatches, key=mismatches.__getitem__)
    if mismatches[best] > 10 * tol:
        warn(
            f"The sampled rows miss held-out rates by {mismatches[best]:.2g}, against tol = "
            f"{tol:g}, so the model may be inaccurate. Give more snapshots, or more rows.",
            SamplingWarning,
        )
    return best
