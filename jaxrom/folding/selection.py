"""Choosing the entries of a term g from which its effects Λ g are best predicted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.folding.frame import Rows
from jaxrom.restriction.entries import Ids

# The tangents keep the model stable, and need be less exact than the values. These are their
# weight in the fit and in the mismatch.
_TANGENT_WEIGHT, _TANGENT_STRICTNESS = 0.1, 0.1
_MOST_CANDIDATES = 3000
# An entry may be chosen if what is not yet known of it is at least this share of the largest such
# remainder. A small entry may predict well, but extrapolates badly.
_LEAST_REMAINDER = 0.1
# The remainders are kept as squares, so below this share of the first they are round-off.
_ROUND_OFF = 1e-7

# Values, and then as many tangents.
Kinds = Float[np.ndarray, "2 snapshots _"]


class TermSnapshots(NamedTuple):
    """A term's real vectors. `held` marks those that are kept back to test a selection."""

    vectors: Kinds
    held: Bool[np.ndarray, " snapshots"]


class Selection(NamedTuple):
    """Entries of the real vector, and the relative error that they leave on held-out data."""

    entries: Ids
    mismatch: float


def choose(
    snapshots: TermSnapshots, effects: list[Rows], tol: float, count: int | None
) -> Selection:
    """Add entries until the effects are matched to `tol`, or until there are `count`."""
    vectors, held = snapshots
    weights = _kind_weights(vectors)[:, None, None]
    targets, influence = [], np.zeros(vectors.shape[-1])
    for effect in effects:
        target = weights * (vectors @ effect.T)
        if size := _spread(target[0]):
            targets.append(target / size)
            influence += np.einsum("ij,ij->j", effect, effect) / size**2
    if not targets:  # The term is never active, so there is nothing to learn from.
        return Selection(np.zeros(0, np.int64), np.inf)
    influence = np.sqrt(influence)
    candidates = _candidates(vectors, influence)
    columns = weights * vectors[:, :, candidates] * influence[candidates]
    fit = _GrowingFit(columns, np.dstack(targets), held)

    chosen: list[int] = []
    mismatches = []
    most = count or np.count_nonzero(~held)  # Half as many as there are vectors to fit.
    while len(chosen) < most and (column := fit.best_column()) is not None:
        chosen.append(column)
        mismatches.append(fit.add(column))
        if mismatches[-1] <= tol and not count:
            break
    kept = len(chosen) if count else int(np.argmin(mismatches)) + 1
    return Selection(candidates[chosen[:kept]], mismatches[kept - 1])


def _kind_weights(vectors: Kinds) -> Float[np.ndarray, " 2"]:
    values, tangents = (np.linalg.norm(kind) for kind in vectors)
    return np.array([1, _TANGENT_WEIGHT * (values or 1) / (tangents or 1)])


def _spread(values: Rows) -> float:
    """The size of what varies. The exact parts may cancel a large constant, but not its error."""
    return float(np.linalg.norm(values - values.mean(axis=0)) + 1e-3 * np.linalg.norm(values))


def _candidates(vectors: Kinds, influence: Float[np.ndarray, " n"]) -> Ids:
    """A random share of the entries, in which those that matter most are the most likely."""
    squares = _kind_weights(vectors) ** 2 @ np.einsum("kij,kij->kj", vectors, vectors)
    sizes = influence * np.sqrt(squares)
    draws = np.random.default_rng(0).exponential(size=len(sizes))
    order = np.argsort(-sizes / draws)[:_MOST_CANDIDATES]
    return np.sort(order[sizes[order] > 0])


class _GrowingFit:
    """A least-squares fit of the targets to more and more of the columns, by Gram–Schmidt.

    Inner products are over the fitted snapshots. The held-out ones are carried along beside them.
    """

    def __init__(self, columns: Kinds, targets: Kinds, held: Bool[np.ndarray, " _"]) -> None:
        held_out = held if held.any() and columns[:, ~held].any() else np.ones_like(held)
        fitted = held_out if held_out.all() else ~held_out
        self._columns, self._targets = (np.vstack(list(x[:, fitted])) for x in (columns, targets))
        self._held_columns, self._errors = columns[:, held_out], targets[:, held_out]
        tangents = np.linalg.norm(self._errors[1]) / _TANGENT_STRICTNESS
        self._allowed = np.array([np.sqrt(held_out.mean()), tangents or 1])
        self._frame = np.zeros((0, len(self._columns)))
        self._held_frame = np.zeros((*self._errors.shape[:2], 0))
        # Of each column, the squared length outside the frame, and its products with the targets.
        self._remainders = np.sum(self._columns**2, axis=0)
        self._overlaps = self._targets.T @ self._columns
        self._floor = _ROUND_OFF**2 * self._remainders.max()

    def best_column(self) -> int | None:
        """The one that explains most of what is left, or None if all are known already."""
        if (largest := self._remainders.max()) <= self._floor:
            return None
        strong = np.flatnonzero(self._remainders >= max(_LEAST_REMAINDER**2 * largest, self._floor))
        gains = np.sum(self._overlaps[:, strong] ** 2, axis=0) / self._remainders[strong]
        return int(strong[gains.argmax()])

    def add(self, column: int) -> float:
        """Take in a column, and return the mismatch on the held-out snapshots."""
        vector, held_part = self._columns[:, column], self._held_columns[:, :, column]
        for _ in range(2):  # Once more, for orthogonality to round-off.
            known = self._frame @ vector
            vector, held_part = vector - known @ self._frame, held_part - self._held_frame @ known
        length = np.linalg.norm(vector)
        vector, held_part = vector / length, held_part[..., None] / length
        self._frame = np.vstack([self._frame, vector])
        self._held_frame = np.dstack([self._held_frame, held_part])

        shares, explained = vector @ self._columns, vector @ self._targets
        self._remainders -= shares**2
        self._remainders[column] = 0
        self._overlaps -= np.outer(explained, shares)
        self._errors -= held_part * explained
        return float(np.max(np.linalg.norm(self._errors, axis=(1, 2)) / self._allowed))


class Interpolation:
    """Λ g ≈ W g[entries], by least squares on the snapshots. With every entry, W = Λ."""

    def __init__(self, snapshots: TermSnapshots, entries: Ids) -> None:
        vectors, self._entries = snapshots.vectors, entries
        self._vectors = vectors.reshape(-1, vectors.shape[-1])
        self._inverse = np.zeros((len(entries), len(self._vectors)))
        if 0 < len(entries) < vectors.shape[-1]:
            weights = np.repeat(_kind_weights(vectors), vectors.shape[1])
            sampled = weights[:, None] * self._vectors[:, entries]
            sizes = np.linalg.norm(sampled, axis=0)
            sizes[sizes == 0] = 1
            self._inverse = np.linalg.pinv(sampled / sizes, rcond=1e-10) * weights / sizes[:, None]

    def __call__(self, effect: Rows) -> Rows:
        """W for this Λ. Only the effect of the other entries is fitted."""
        others = effect.copy()
        others[:, self._entries] = 0
        return effect[:, self._entries] + (self._inverse @ (self._vectors @ others.T)).T
