"""The richer model against which `estimate_error` compares."""

import dataclasses
import math
from typing import Any

from jaxrom.automatic.budget import ESTIMATE, Budget
from jaxrom.automatic.build import build
from jaxrom.automatic.candidates import Candidates, Specification
from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.evaluate import train
from jaxrom.automatic.steps import StepSearch
from jaxrom.automatic.task import Task
from jaxrom.automatic.trial import Trial
from jaxrom.core.warnings import collected
from jaxrom.integrate import RK4

_MOST_REFINEMENTS = 12


@dataclasses.dataclass
class CompanionSearch:
    """A companion from `data`, for a model of this specification that is like this trial's."""

    task: Task
    data: TrainingData
    candidates: Candidates
    specification: Specification
    model: Trial

    def __post_init__(self) -> None:
        self._policy = self.task.policy
        choices = self.task.choices.keeping(self.model.rom)._replace(rows=None, tau=None)
        self._task = self.task._replace(choices=choices)

    def richer(self, budget: Budget) -> Trial | None:
        """The most accurate of the richer models, unless all are unstable."""
        found: list[Trial] = []
        budget.attempt(ESTIMATE, lambda: self._find(found))
        useful = [trial for trial in found if trial.error < max(1, self.model.error)]
        return min(useful, key=lambda trial: trial.error, default=None)

    def finer(self, budget: Budget) -> Trial:
        """The model itself at a finer step, for when there is no other."""
        return budget.attempt(ESTIMATE, lambda: self._refined(self.model.rom)) or self.model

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
        search = StepSearch(rom, self.data.references, policy)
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
