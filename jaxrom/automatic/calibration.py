"""From a model and its companion to an estimate that is right on the runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.steps import path_of
from jaxrom.automatic.trial import Trial
from jaxrom.validation.estimate import Companion, ErrorEstimator, seen_squares
from jaxrom.validation.numbers import as_floats
from jaxrom.validation.outputs import OutputEstimator, OutputRun, Reference
from jaxrom.validation.projected import ProjectedRun
from jaxrom.validation.scales import PerVariable


@dataclasses.dataclass
class Calibration:
    """Both trials are in leading modes of the data's basis.

    Attributes:
        judged: The data with some runs held out, which show what lies outside its span.
    """

    policy: Policy
    data: TrainingData
    model: Trial
    richer: Trial
    judged: TrainingData

    def companion(self, seconds: float) -> Companion:
        trial, estimator = self.richer, self._estimator()
        return Companion(
            rom=trial.rom,
            dt=trial.dt,
            scheme=trial.scheme,
            gauge=estimator,
            error=trial.error,
            blind=trial.rom is self.model.rom and estimator.tail == self._rank,
            seconds=seconds,
        )

    def for_outputs(self, runs: list[OutputRun]) -> OutputEstimator:
        runs = self._counted(runs)
        paths = [(path_of(self.model, run), path_of(self.richer, run)) for run in runs]
        return OutputEstimator.of(runs, paths, _outside_span(self.judged.references))

    def _counted(self, runs: list[Any]) -> list[Any]:
        """A model that misses tol on a training run must never be thought to meet it."""
        held_out = [run for run in runs if run.held_out]
        return held_out if held_out and self.model.error <= self.policy.tol else runs

    @property
    def _rank(self) -> int:
        return max(self.richer.rom.basis.rank, self.model.rom.basis.rank)

    def _estimator(self) -> ErrorEstimator:
        data, rank = self.data, self._rank
        grams = data.runs[0].grams[data.judged, :rank, :rank]
        estimator = ErrorEstimator(
            grams=jax.device_put(grams.astype(self.richer.rom.basis.blocks[0].modes.dtype)),
            offset=jax.device_put(as_floats(np.zeros(len(grams)))),
            tail=self._tail(),
            seen_loss=jax.device_put(as_floats(self._seen_loss())),
        )
        missed = np.max([self._missed(estimator, run) for run in self._counted(data.runs)], axis=0)
        offset = np.maximum(missed, _outside_span(self.judged.runs)[data.judged])
        return dataclasses.replace(estimator, offset=jax.device_put(as_floats(offset)))

    def _missed(self, estimator: ErrorEstimator, run: ProjectedRun) -> PerVariable:
        """What the estimator's other terms miss of the model's error in this run."""
        a, z = path_of(self.model, run), path_of(self.richer, run)
        errors = run.errors(a)[self.data.judged]
        if not (np.isfinite(a).all() and np.isfinite(z).all()):
            return errors
        with np.errstate(over="ignore", invalid="ignore"):
            seen = seen_squares(estimator, a, z, 0.0)  # type: ignore[arg-type]
            return np.sqrt(np.fmax(errors**2 - seen, 0))

    def _tail(self) -> int:
        """The first of the last few modes, if the data has little in them; otherwise the rank."""
        policy, rank = self.policy, self._rank
        is_small = self.data.projection_errors[:rank] <= policy.tail_share * policy.tol
        if not is_small.any():
            return rank
        return max(int((1 - policy.tail_modes) * rank), 1 + int(np.argmax(is_small)))

    def _seen_loss(self) -> float:
        """Of the initial states: what the modes leave out, and then what the space does."""
        runs, rom, rank = self.data.runs, self.richer.rom, self._rank
        starts = np.array([run.coordinates[0, :rank] for run in runs])
        entered = np.array([run.initial_coordinates(rom.basis) for run in runs])
        if rom.within is not None:
            entered = np.asarray(jax.jit(jax.vmap(lambda z: rom.space.nearest(z)))(entered))
        entered = np.pad(entered, ((0, 0), (0, rank - rom.basis.rank)))
        moved = np.linalg.norm(starts - entered, axis=1)
        return float(np.hypot([run.lost_at_start(rank) for run in runs], moved).max())


def _outside_span(runs: Sequence[Reference]) -> PerVariable:
    return np.max([run.projection_errors[-1] for run in runs if run.held_out], axis=0)
