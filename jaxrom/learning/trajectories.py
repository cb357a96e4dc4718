"""Runs in a basis's real coordinates, cut where they jump, and the equations that they give."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.interpolate import BSpline, make_interp_spline

from jaxrom.basis import Basis
from jaxrom.basis.encoding import encoding_of
from jaxrom.core.products import inner
from jaxrom.core.solution import Solution

_SPLINE_DEGREE = 5
# An interval is a jump if the state moves this many times as fast, and as far, as in both its
# neighbours. It is a gap in the record if it is this many times as long as they are.
_JUMP, _GAP = 30.0, 8.0

InputHistory = Callable[[Float[np.ndarray, "*times"]], Any]


class RateSamples(NamedTuple):
    """Equations for the regression: the features' arguments, the rates, and the run of each."""

    ts: Float[np.ndarray, " m"]
    states: Float[np.ndarray, "m k"]
    parameters: Float[np.ndarray, "m d"]
    inputs: Float[np.ndarray, "m inputs"]
    rates: Float[np.ndarray, "m k"]
    runs: Int[np.ndarray, " m"]


def joined(samples: list[RateSamples]) -> RateSamples:
    return RateSamples(*map(np.concatenate, zip(*samples, strict=True)))


class Trajectory(NamedTuple):
    """A stretch of one run with no jump in it.

    Attributes:
        inputs: The scaled inputs, as a function of time.
        lost: For each state, the squared norm of what the basis cannot hold.
        fluctuation: For each state, its squared distance from the run's mean.
    """

    run: int
    parameters: Float[np.ndarray, " d"]
    inputs: InputHistory
    ts: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "times k"]
    lost: Float[np.ndarray, " times"]
    fluctuation: Float[np.ndarray, " times"]

    def rates(self) -> RateSamples:
        """ȧ at each state, from a spline. None crosses a gap, where it would swing.

        A spline would swing at an input's kinks and jumps too, which often lie at the saves. With
        inputs, each equation is therefore that of the midpoint rule.
        """
        intervals = np.diff(self.ts)
        if self.inputs(self.ts[:1]).size:
            changes = np.diff(self.states, axis=0)
            middles = self.ts[:-1] + intervals / 2, self.states[:-1] + changes / 2
            return self.samples(*middles, changes / intervals[:, None])
        pieces = _cut(self, intervals > _GAP * _neighbours(intervals, intervals.min()))
        return joined([x.samples(x.ts, x.states, x.spline()(x.ts, 1)) for x in pieces])

    def increments(self) -> RateSamples:
        """(a⁺ − a)/Δt at each state but the last, with the inputs at the middle of the step."""
        rates = np.diff(self.states, axis=0) / np.diff(self.ts).mean()
        found = self.samples(self.ts[:-1], self.states[:-1], rates)
        return found._replace(inputs=self.inputs((self.ts[:-1] + self.ts[1:]) / 2))

    def spline(self) -> BSpline:
        return make_interp_spline(self.ts, self.states, k=min(_SPLINE_DEGREE, len(self.ts) - 1))

    def samples(self, ts: np.ndarray, states: np.ndarray, rates: np.ndarray) -> RateSamples:
        parameters = np.tile(self.parameters, (len(states), 1))
        runs = np.full(len(states), self.run)
        return RateSamples(ts, states, parameters, self.inputs(ts), rates, runs)


def trajectories_of(
    run: Solution,
    number: int,
    parameters: Float[np.ndarray, " d"],
    inputs: InputHistory,
    basis: Basis,
) -> list[Trajectory]:
    """The run's smooth stretches of two states or more. A time that repeats ends one."""
    states, lost, fluctuation = encoding_of(basis, run)
    ts, states = np.asarray(run.ts, float), as_real(states)
    whole = Trajectory(
        number, parameters, inputs, ts, states, lost.astype(float), fluctuation.astype(float)
    )
    return [piece for x in _cut(whole, np.diff(ts) == 0) for piece in _cut(x, _jumps(x))]


def as_real(a: Inexact[np.ndarray, "*batch k"]) -> Float[np.ndarray, "*batch real"]:
    """Complex coordinates become pairs, as in `to_real`."""
    return np.ascontiguousarray(a, np.result_type(a, float)).view(float)


def metric_of(basis: Basis, is_complex: bool) -> Float[np.ndarray, "real real"]:
    """The basis's inner product, on real coordinates. Given modes need not be orthonormal."""
    gram = np.eye(basis.rank)
    if any(block.duals is not None for block in basis.blocks):
        modes, flatten = basis.modes, basis.layout.flatten
        gram = np.asarray(inner(flatten(modes).conj(), flatten(basis.weigh(modes))))
    if not is_complex:
        return gram.real
    return np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0, -1], [1, 0]])


def _jumps(trajectory: Trajectory) -> np.ndarray:
    distances = np.linalg.norm(np.diff(trajectory.states, axis=0), axis=1)
    # Round-off in a state at rest stands out too.
    is_large = distances > 0.01 * np.linalg.norm(trajectory.states.std(axis=0))
    speeds = distances / np.diff(trajectory.ts)
    # A run may well start with a transient that is over within one interval.
    far, fast = (x > _JUMP * _neighbours(x, np.inf) for x in (distances, speeds))
    return is_large & far & fast


def _neighbours(values: Float[np.ndarray, " n"], beyond: float) -> Float[np.ndarray, " n"]:
    """The larger of each entry's neighbours, with `beyond` past the ends."""
    padded = np.pad(values, 1, constant_values=beyond)
    return np.maximum(padded[:-2], padded[2:])


def _cut(trajectory: Trajectory, intervals: np.ndarray) -> list[Trajectory]:
    ends = [0, *(np.flatnonzero(intervals) + 1), len(trajectory.ts)]
    run, parameters, inputs, *series = trajectory
    return [
        Trajectory(run, parameters, inputs, *(x[start:end] for x in series))  # type: ignore[index]
        for start, end in itertools.pairwise(ends)
        if end - start > 1
    ]
