"""The variables of a `DAE` that have no time derivative: their own modes, and their first guess."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Int, PyTree

from jaxrom.automatic.full_model import state_at
from jaxrom.basis import Basis
from jaxrom.basis.blockwise import Modes, SnapshotMatrix, modes_on
from jaxrom.basis.layout import Layout
from jaxrom.basis.weights import read_weights
from jaxrom.core.inputs import as_state, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Solution
from jaxrom.dynamics.dae import Mass, MassAsRate
from jaxrom.runtime.rhs import flat_rate


def algebraic_entries(mass: Mass, runs: list[Solution]) -> Bool[np.ndarray, " n"]:
    """Those whose row and column of M are both zero, in every run."""
    y, rng = state_at(runs[0], 0), np.random.default_rng(0)
    layout = Layout.of(y, batch_axes=0)

    def is_zero(entries: Any) -> Bool[np.ndarray, " n"]:
        flat = entries * rng.uniform(1, 2, layout.size)
        v = jax.tree.map(lambda x, like: x.astype(like.dtype), layout.unflatten(flat), y)
        products = [flat_rate(MassAsRate(mass), np.zeros(()), v, run.args) for run in runs]  # type: ignore[arg-type]
        return ~np.any(products, axis=0)

    rows = is_zero(1.0)
    return rows & is_zero(rows).all()


def separate_modes(
    snapshots: SnapshotMatrix,
    groups: Int[np.ndarray, " n"],
    weights: Any,
    energy: float,
    max_rank: int,
) -> Basis | None:
    """Each mode lies in one group, the largest first. None if the weights are a matrix.

    A mode that mixed a constraint with a differential equation would give it an inertia.
    """
    metric = read_weights(weights, snapshots.layout)
    diagonal = np.ones(snapshots.layout.size) if metric is None else metric
    if diagonal.ndim == 2:
        return None
    center = snapshots.mean()

    def changes(columns: Int[np.ndarray, " columns"]) -> np.ndarray:
        return snapshots.columns(columns) - center[columns]

    each = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    found = [modes_on(changes, rows, diagonal, energy, max_rank) for rows in each]
    modes, values = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-values, kind="stable")
    return Modes(modes[order[:max_rank]], values[order], 0.0).as_basis(snapshots, center, metric)


class AlgebraicGuess(Kind):
    """A training run's values of those variables. A call's own would be solved for anyway."""

    entries: PyTree[Bool[np.ndarray, "..."]]
    values: PyTree[Inexact[np.ndarray, "..."]]

    @classmethod
    def of(cls, entries: Bool[np.ndarray, " n"], run: Solution) -> Self:
        y0 = state_at(run, 0)
        return cls(Layout.of(y0, batch_axes=0).unflatten(entries), y0)

    def __call__(self, y0: Any) -> Any:
        """For a state, a batch, or a function of `args` that gives a state."""
        if callable(y0):
            return lambda args: self(y0(args))
        y0 = as_state(y0, "y0")
        xp: Any = jnp if is_traced((self, y0)) else np
        return jax.tree.map(xp.where, self.entries, self.values, y0)
