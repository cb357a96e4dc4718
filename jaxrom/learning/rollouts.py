"""Whole runs of many fitted models at once, in NumPy, and their errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxrom.integrate.tableau import Tableau
from jaxrom.learning.feature_map import FeatureMap
from jaxrom.learning.trajectories import Trajectory

Times = Float[np.ndarray, "members 1"]
States = Float[np.ndarray, "members models k"]
Matrices = Float[np.ndarray, "members models k n"]


class RolloutTargets(NamedTuple):
    """Trajectories on the times t₀ + i Δt that a solve would take, padded to one length.

    Attributes:
        counts: How many saves lie nearest to each of those times. Others are not compared.
    """

    interval: float
    starts: Float[np.ndarray, " members"]
    states: Float[np.ndarray, "times members k"]
    counts: Float[np.ndarray, "times members"]

    @classmethod
    def of(cls, trajectories: list[Trajectory], interval: float) -> Self:
        nearest = [np.rint((x.ts - x.ts[0]) / interval).astype(int) for x in trajectories]
        shape = 1 + max(steps[-1] for steps in nearest), len(trajectories)
        states, counts = np.zeros((*shape, trajectories[0].states.shape[1])), np.zeros(shape)
        for member, (trajectory, steps) in enumerate(zip(trajectories, nearest, strict=True)):
            states[steps, member] = trajectory.spline()(trajectory.ts[0] + interval * steps)
            np.add.at(counts[:, member], steps, 1)
        return cls(interval, np.array([x.ts[0] for x in trajectories]), states, counts)


def squared_errors(
    features: FeatureMap,
    matrices: Matrices,
    targets: RolloutTargets,
    metric: Float[np.ndarray, "k k"],
    tableau: Tableau,
    substeps: int,
    limit: float,
) -> Float[np.ndarray, "members models"]:
    """Σ ‖a − target‖² of each model along each trajectory, from its start.

    A model is dropped, and its errors are inf, once their sum is not below `limit`.
    """

    def rate(t: Times, a: States) -> States:
        return (matrices @ features(t, a)[..., None])[..., 0]

    t, dt = targets.starts[:, None], targets.interval / substeps
    found, models = np.full(matrices.shape[:2], np.inf), np.arange(matrices.shape[1])
    a, totals = np.repeat(targets.states[0][:, None], len(models), axis=1), np.zeros_like(found)
    with np.errstate(all="ignore"):
        for target, counts in zip(targets.states[1:], targets.counts[1:, :, None], strict=True):
            for _ in range(substeps):
                t, a = t + dt, _step(tableau, rate, t, a, dt)
            error = a - target[:, None]
            totals += np.where(counts > 0, counts * np.sum(error @ metric * error, axis=-1), 0)
            if not (alive := totals.sum(axis=0) < limit).any():
                return found
            if not alive.all():
                models = models[alive]
                a, totals, matrices = a[:, alive], totals[:, alive], matrices[:, alive]
    found[:, models] = totals
    return found


def _step(
    tableau: Tableau, rate: Callable[[Times, States], States], t: Times, a: States, dt: float
) -> States:
    rates = [rate(t, a)]

    def moved(weights: Sequence[float]) -> States:
        return a + sum(dt * w * x for w, x in zip(weights, rates, strict=True) if w)

    for row in tableau.a:
        rates.append(rate(t + sum(row) * dt, moved(row)))
    return moved(tableau.b)


def spectral_radii(
    features: FeatureMap, matrices: Matrices, states: Float[np.ndarray, "members points k"]
) -> Float[np.ndarray, " models"]:
    """For each model, the largest eigenvalue of its Jacobian at any of these states."""
    nudges = 1e-6 * features.scales
    points = states[:, :, None]
    slopes = (features(0.0, points + np.diag(nudges)) - features(0.0, points)) / nudges[:, None]
    jacobians = matrices[:, None] @ slopes.mT[:, :, None]
    return abs(np.linalg.eigvals(jacobians)).max(axis=(0, 1, 3))
