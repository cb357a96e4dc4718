"""Whole runs of many fitted models at once, in NumPy, and their errors."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxrom.integrate.tableau import Tableau
from jaxrom.learning.feature_map import FeatureMap
from jaxrom.learning.trajectories import InputHistory, Trajectory

_MARGIN = 1e-6

States = Float[np.ndarray, "members models k"]
Matrices = Float[np.ndarray, "members models k n"]


class RolloutTargets(NamedTuple):
    """Trajectories on the times t₀ + i Δt that a solve would take, padded to one length.

    Attributes:
        counts: How many saves lie nearest to each of those times. Others are not compared.
        inputs: Each member's, as a function of time.
    """

    interval: float
    starts: Float[np.ndarray, " members"]
    states: Float[np.ndarray, "times members k"]
    counts: Float[np.ndarray, "times members"]
    inputs: list[InputHistory]

    @classmethod
    def of(cls, trajectories: list[Trajectory], interval: float) -> Self:
        nearest = [np.rint((x.ts - x.ts[0]) / interval).astype(int) for x in trajectories]
        shape = 1 + max(steps[-1] for steps in nearest), len(trajectories)
        states, counts = np.zeros((*shape, trajectories[0].states.shape[1])), np.zeros(shape)
        for member, (trajectory, steps) in enumerate(zip(trajectories, nearest, strict=True)):
            states[steps, member] = trajectory.spline()(trajectory.ts[0] + interval * steps)
            np.add.at(counts[:, member], steps, 1)
        starts = np.array([x.ts[0] for x in trajectories])
        return cls(interval, starts, states, counts, [x.inputs for x in trajectories])

    def inputs_at(self, part: float, substeps: int) -> Float[np.ndarray, "steps members 1 inputs"]:
        """At that part of each step. A jump at its end belongs to the next."""
        steps = np.arange((len(self.states) - 1) * substeps) + np.clip(part, _MARGIN, 1 - _MARGIN)
        pairs = zip(self.starts, self.inputs, strict=True)
        found = [inputs(start + steps * self.interval / substeps) for start, inputs in pairs]
        return np.stack(found, axis=1)[:, :, None]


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

    dt, number = targets.interval / substeps, 0
    # A map, which has one stage, reads its inputs in the middle of the step.
    lead = 0.5 if len(tableau.b) == 1 else 0.0
    inputs = functools.cache(lambda part: targets.inputs_at(part + lead, substeps))

    def rate(part: float, a: States) -> States:
        values = features(targets.starts[:, None] + (number + part) * dt, a, inputs(part)[number])
        return (matrices @ np.concatenate(values, axis=-1)[..., None])[..., 0]

    found, models = np.full(matrices.shape[:2], np.inf), np.arange(matrices.shape[1])
    a, totals = np.repeat(targets.states[0][:, None], len(models), axis=1), np.zeros_like(found)
    with np.errstate(all="ignore"):
        for target, counts in zip(targets.states[1:], targets.counts[1:, :, None], strict=True):
            for _ in range(substeps):
                a, number = _step(tableau, rate, a, dt), number + 1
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
    tableau: Tableau, rate: Callable[[float, States], States], a: States, dt: float
) -> States:
    """`rate` takes the part of the step that has passed."""
    rates = [rate(0.0, a)]

    def moved(weights: Sequence[float]) -> States:
        return a + sum(dt * w * x for w, x in zip(weights, rates, strict=True) if w)

    for row in tableau.a:
        rates.append(rate(sum(row), moved(row)))
    return moved(tableau.b)


def spectral_radii(
    features: FeatureMap,
    matrices: Matrices,
    states: Float[np.ndarray, "members points k"],
    inputs: Float[np.ndarray, "members points inputs"],
) -> Float[np.ndarray, " models"]:
    """For each model, the largest eigenvalue of its Jacobian at any of these states."""
    nudges = 1e-6 * features.scales
    nudged, plain = (
        np.concatenate(features(0.0, states[:, :, None] + x, inputs[:, :, None]), axis=-1)
        for x in (np.diag(nudges), 0)
    )
    slopes = (nudged - plain) / nudges[:, None]
    jacobians = matrices[:, None] @ slopes.mT[:, :, None]
    return abs(np.linalg.eigvals(jacobians)).max(axis=(0, 1, 3))
