"""`EncodedRuns`: all that fitting and judging a model need, worked out once."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.basis import Basis
from jaxrom.core.inputs import positive_integer
from jaxrom.core.signal import with_signals_alike
from jaxrom.core.solution import Data, as_runs, spread
from jaxrom.dynamics import as_full_model
from jaxrom.learning.inputs import InputMap
from jaxrom.learning.model import Form
from jaxrom.learning.parameters import ParameterMap, constant_names
from jaxrom.learning.sampling import sample_model
from jaxrom.learning.trajectories import (
    RateSamples,
    Trajectory,
    joined,
    metric_of,
    trajectories_of,
)
from jaxrom.runtime.compile import under_transformation

_FOLDS, _OWN_RUNS = 3, 5
# With many runs, each fold holds out one in this many.
_RUNS_PER_HELD_OUT = 8
# Saves are even if their intervals differ by less than this part, as times read from text do.
_EVEN = 1e-3
# Samples of the model for each unknown of a quadratic equation, and the limits of their number.
_SAMPLES_PER_UNKNOWN, _FEWEST_SAMPLES, _MOST_SAMPLES = 6, 1000, 8000
_MOST_STEPS_SAMPLED = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EncodedRuns:
    """Runs in a basis's coordinates, for `fit` and `select`. `EncodedRuns.of` makes them.

    Attributes:
        samples: Equations from the full model, if one was given.
        constant_args: The names of the parts of `args` that no run varies.
        sampled_form: Whether those are of the rate, or of the map from save to save.
        jumps: How many jumps the runs were cut at, besides those that a repeated time marks.
        within_basis: Whether fits are compared by their error in the coordinates alone. What the
            basis loses is the same for all, and near it would hide which fit is the better.
    """

    basis: Basis
    parameters: ParameterMap
    inputs: InputMap
    trajectories: list[Trajectory]
    samples: RateSamples | None
    constant_args: list[str]
    jumps: int
    sampled_form: Form = "rate"
    within_basis: bool = False

    @classmethod
    def of(
        cls,
        runs: Data,
        basis: Basis,
        model: Any = None,
        *,
        samples: int | None = None,
        seed: int = 0,
        affordable: float = np.inf,
        form: Form | None = None,
    ) -> Self:
        """The arguments are `learn`'s. By default it calls the model `affordable` times at most."""
        if under_transformation():
            raise TypeError("learn inspects values, so call it outside jit, vmap and grad.")
        runs = as_runs(runs, "runs")
        _check(basis, model, samples)
        every_args = jax.device_get(with_signals_alike([run.args for run in runs]))
        inputs = InputMap.of(every_args, [np.asarray(run.ts, float) for run in runs])
        parameters, trajectories = ParameterMap.of(every_args), []
        for number, (run, args) in enumerate(zip(runs, every_args, strict=True)):
            given = np.asarray(parameters(args)), functools.partial(inputs, args=args)
            if not (own := trajectories_of(run, number, *given, basis)):
                raise ValueError(
                    f"Run {number} has only one time, and so shows no motion. Give each run as "
                    "one Solution with all of its times."
                )
            trajectories += own
        marked = sum(len(_stretches(np.asarray(run.ts))) for run in runs)
        jumps = max(len(trajectories) - marked, 0)
        constant = constant_names(every_args) + inputs.constant_names
        data = cls(basis, parameters, inputs, trajectories, None, constant, jumps)
        if not any(np.ptp(x.states, axis=0).any() for x in trajectories):
            raise ValueError(
                "The runs never change in this basis, so there is no motion to learn. Check the "
                "snapshots, and make the basis from them."
            )
        if model is None:
            return data
        unknowns = data.rank * (data.rank + 1) // 2 + data.rank * (1 + parameters.count)
        wanted = np.clip(_SAMPLES_PER_UNKNOWN * unknowns, _FEWEST_SAMPLES, _MOST_SAMPLES)
        full, steps = as_full_model(model), None
        if form == "map" and (steps := data._steps_between_saves(full.dt)) is None:
            return data
        count = int(samples or min(wanted, affordable / (steps or 1)))
        found = sample_model(
            full, basis, trajectories, every_args, (parameters, inputs), count, seed, steps
        )
        if len(found.rates) == 0:
            raise ValueError(
                "The model gives NaN or inf at every state near the runs. Check the runs' args, "
                "or pass model=None to learn from the data alone."
            )
        return dataclasses.replace(data, samples=found, sampled_form=form or "rate")

    def samples_for(self, form: Form) -> RateSamples | None:
        return self.samples if form == self.sampled_form else None

    def _steps_between_saves(self, dt: float | None) -> int | None:
        """None unless they are a few whole steps of the model's own."""
        steps = self.interval / dt if dt and self.is_even else np.inf
        is_whole = steps <= _MOST_STEPS_SAMPLED and abs(steps - round(steps)) <= _EVEN * steps
        return round(steps) if is_whole else None

    @property
    def rank(self) -> int:
        """The number of real coordinates."""
        return self.trajectories[0].states.shape[1]

    @functools.cached_property
    def states(self) -> Float[np.ndarray, "m k"]:
        return np.concatenate([x.states for x in self.trajectories])

    @functools.cached_property
    def rates(self) -> RateSamples:
        return joined([x.rates() for x in self.trajectories])

    @functools.cached_property
    def increments(self) -> RateSamples:
        return joined([x.increments() for x in self.trajectories])

    @functools.cached_property
    def metric(self) -> Float[np.ndarray, "k k"]:
        return metric_of(self.basis, self.rank > self.basis.rank)

    @functools.cached_property
    def is_even(self) -> bool:
        """Whether all saves are one interval apart, as a map needs."""
        return bool(np.ptp(self._intervals) <= _EVEN * self._intervals.mean())

    @functools.cached_property
    def interval(self) -> float:
        """The time between saves. If they are uneven, that of the closer ones."""
        if self.is_even:
            return float(self._intervals.mean())
        return float(max(np.quantile(self._intervals, 0.1), self._intervals.mean() / 10))

    @functools.cached_property
    def _intervals(self) -> Float[np.ndarray, " m"]:
        return np.concatenate([np.diff(x.ts) for x in self.trajectories])

    @functools.cached_property
    def runs(self) -> list[int]:
        """The runs' numbers, from the most central in parameters and start to the outermost."""
        firsts = {x.run: x for x in reversed(self.trajectories)}
        numbers = sorted(firsts)
        distances = np.zeros(len(numbers))
        parameters = np.array([firsts[number].parameters for number in numbers])
        starts = np.array([firsts[number].states[0] for number in numbers])
        for points in parameters, starts / np.linalg.norm(self.states.std(axis=0)):
            middle = (points.min(axis=0) + points.max(axis=0)) / 2
            distances += np.sum((points - middle) ** 2, axis=1)
        return [numbers[i] for i in np.argsort(distances, kind="stable")]

    @functools.cached_property
    def folds(self) -> list[list[int]]:
        """The runs to hold out in turn. Never the outermost two, which would be extrapolation."""
        held = self.runs[:-2][: _FOLDS * max(len(self.runs) // _RUNS_PER_HELD_OUT, 1)]
        return [held[start::_FOLDS] for start in range(min(_FOLDS, len(held)))]

    @property
    def projection_error(self) -> float:
        """The least error that any model in this basis can have, on the runs that judge it."""
        held_out = [run for fold in self.folds for run in fold]
        return max(float(relative_error(0.0, self.of_runs(x))) for x in (held_out, self.tried))

    @property
    def tried(self) -> list[int]:
        """The runs that the fit to all runs is tried on."""
        return spread(self.runs, _OWN_RUNS)

    def of_runs(self, runs: list[int]) -> list[Trajectory]:
        return [x for x in self.trajectories if x.run in runs]


def relative_error(squares: Any, trajectories: list[Trajectory], within_basis: bool = False) -> Any:
    """The fluctuation error of these trajectories together, given Σ ‖a − encode(u)‖²."""
    lost = 0.0 if within_basis else sum(x.lost.sum() for x in trajectories)
    fluctuation = sum(x.fluctuation.sum() for x in trajectories)
    with np.errstate(over="ignore"):
        return np.sqrt((squares + lost) / max(fluctuation, np.finfo(float).tiny))


def _stretches(ts: np.ndarray) -> list[np.ndarray]:
    return [x for x in np.split(ts, np.flatnonzero(np.diff(ts) == 0) + 1) if len(x) > 1]


def _check(basis: Any, model: Any, samples: Any) -> None:
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis must be a Basis, not {type(basis).__name__}. Make it with "
            "jaxrom.pod(runs, rank=...)."
        )
    if samples is not None:
        positive_integer(samples, "samples")
        if model is None:
            raise ValueError("samples are taken from a full model. Pass model=, or drop samples=.")
