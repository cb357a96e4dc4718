"""The richer model against which `estimate_error` compares, and the estimate's calibration."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxrom.automatic.budget import ESTIMATE, Budget
from jaxrom.automatic.build import build
from jaxrom.automatic.candidates import Candidates, Specification
from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.evaluate import train
from jaxrom.automatic.steps import StepSearch, reduced_run
from jaxrom.automatic.task import Task
from jaxrom.automatic.trial import Trial
from jaxrom.core.warnings import collected
from jaxrom.integrate import RK4
from jaxrom.validation.estimate import Companion, ErrorEstimator, seen_squares
from jaxrom.validation.numbers import as_floats
from jaxrom.validation.projected import Path, ProjectedRun
from jaxrom.validation.scales import PerVariable

_MOST_REFINEMENTS = 12


@dataclasses.dataclass
class CompanionSearch:
    """For the model of this specification and trial, which was fitted to `data`.

    Attributes:
        outside_span: What lies outside the span of the data in a run that it does not hold.
    """

    task: Task
    data: TrainingData
    candidates: Candidates
    specification: Specification
    model: Trial
    outside_span: PerVariable

    def __post_init__(self) -> None:
        self._policy = self.task.policy
        choices = self.task.choices.keeping(self.model.rom)._replace(rows=None, tau=None)
        self._task = self.task._replace(choices=choices)

    def run(self, budget: Budget, can_improve: bool = True) -> Companion:
        """`can_improve` is false where the error lies beyond what any model sees."""
        started = budget.elapsed
        found: list[Trial] = []
        if can_improve:
            budget.attempt(ESTIMATE, lambda: self._find(found))
        if useful := [trial for trial in found if trial.error < max(1, self.model.error)]:
            trial, is_other = min(useful, key=lambda trial: trial.error), True
        else:
            finer = budget.attempt(ESTIMATE, lambda: self._refined(self.model.rom))
            trial, is_other = finer or self.model, False
        estimator = self._estimator(trial)
        return Companion(
            rom=trial.rom,
            dt=trial.dt,
            scheme=trial.scheme,
            gauge=estimator,
            error=trial.error,
            blind=not is_other and estimator.tail == estimator.grams.shape[-1],
            seconds=budget.elapsed - started,
        )

    def _find(self, found: list[Trial]) -> None:
        """Add richer models to the list, until one is more accurate than the model."""
        policy, model = self._policy, self.model
        enough = max(policy.companion_accuracy * model.error, policy.companion_share * policy.tol)
        for specification in self.candidates.companions(self.specification):
            self.task.show(f"for the error estimate: {specification}")
            try:
                with collected():  # The first model gave its warnings.
                    rom = build(specification, self._task, self.data)
            except (ValueError, TypeError):  # Another evaluator may do.
                continue
            found.append(trial := self._refined(rom))
            # A "no" should be quick, so any second model will do for it.
            if trial.error <= enough or (trial.is_stable and model.error > policy.tol):
                return
            # A trained model can beat a richer one that is not. The gap is then the latter's error.
            if self.specification.trained and trial.is_stable:
                self.task.show(f"for the error estimate: {specification._replace(trained=True)}")
                once = dataclasses.replace(policy, training_rounds=1)
                found.append(train(trial, self._task._replace(policy=once), self.data))
                return

    def _refined(self, rom: Any) -> Trial:
        """At a step that adds little error, and that is clear of the edge of stability."""
        policy, model, choices = self._policy, self.model, self.task.choices
        search = StepSearch(rom, self.data.runs, policy)
        if (own := rom.stepping) is not None and own.compulsory:
            return search.trial(own.scheme, own.dt)
        scheme = choices.scheme or (RK4() if model.scheme.explicit else model.scheme)
        # Where the data is that of a discrete model, a finer step leads away from it.
        is_discrete = choices.dt or choices.scheme or not self.task.has_rates
        fixed = [search.trial(model.scheme, model.dt)] if is_discrete else []
        count, trials = round(search.span / model.dt), []
        for _ in range(_MOST_REFINEMENTS):
            count = math.ceil(policy.step_growth * count)
            trials.append(search.trial(scheme, search.step_for(count)))
            if len(trials) > 1 and trials[-2].is_stable:
                coarser, finer = trials[-2].error, trials[-1].error
                if (
                    finer <= policy.companion_share * policy.tol
                    or finer > policy.progress * coarser
                ):
                    break
            if trials[-1].cost > 10 * max(model.cost, policy.expensive):
                break
        return min([trials[-1], *fixed], key=lambda trial: trial.error)

    def _estimator(self, trial: Trial) -> ErrorEstimator:
        data, rank = self.data, max(trial.rom.basis.rank, self.model.rom.basis.rank)
        grams = data.runs[0].grams[data.judged, :rank, :rank]
        estimator = ErrorEstimator(
            grams=jax.device_put(grams.astype(trial.rom.basis.blocks[0].modes.dtype)),
            offset=jax.device_put(as_floats(np.zeros(len(grams)))),
            tail=self._tail(rank),
            seen_loss=jax.device_put(as_floats(self._seen_loss(trial.rom, rank))),
        )
        # A model that misses tol on a training run must never be thought to meet it.
        counted = (
            data.held_out if data.held_out and self.model.error <= self._policy.tol else data.runs
        )
        missed = np.max([self._missed(estimator, trial, run) for run in counted], axis=0)
        offset = np.maximum(missed, self.outside_span[data.judged])
        return dataclasses.replace(estimator, offset=jax.device_put(as_floats(offset)))

    def _missed(self, estimator: ErrorEstimator, trial: Trial, run: ProjectedRun) -> PerVariable:
        """What the estimator's other terms miss of the model's error in this run."""
        a, z = path_of(self.model, run), path_of(trial, run)
        errors = run.errors(a)[self.data.judged]
        if not (np.isfinite(a).all() and np.isfinite(z).all()):
            return errors
        with np.errstate(over="ignore", invalid="ignore"):
            seen = seen_squares(estimator, a, z, 0.0)  # type: ignore[arg-type]
            return np.sqrt(np.fmax(errors**2 - seen, 0))

    def _tail(self, rank: int) -> int:
        """The first of the last few modes, if the data has little in them; otherwise `rank`."""
        policy = self._policy
        is_small = self.data.projection_errors[:rank] <= policy.tail_share * policy.tol
        if not is_small.any():
            return rank
        return max(int((1 - policy.tail_modes) * rank), 1 + int(np.argmax(is_small)))

    def _seen_loss(self, rom: Any, rank: int) -> float:
        """Of the initial states: what `rank` modes leave out, and then what the space does."""
        runs, own = self.data.runs, rom.basis.rank
        starts = np.array([run.coordinates[0, :rank] for run in runs])
        entered = np.array([run.initial_coordinates(rom.basis) for run in runs])
        if rom.within is not None:
            entered = np.asarray(jax.jit(jax.vmap(lambda z: rom.space.nearest(z)))(entered))
        moved = np.linalg.norm(starts - np.pad(entered, ((0, 0), (0, rank - own))), axis=1)
        return float(np.hypot([run.lost_at_start(rank) for run in runs], moved).max())


def path_of(trial: Trial, run: ProjectedRun) -> Path:
    return np.asarray(reduced_run(trial.rom, trial.scheme, trial.dt, run).ys)
