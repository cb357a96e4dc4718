"""Building candidates in turn: first to find a good model, and then a faster one."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable

import numpy as np

from jaxrom.automatic.candidates import Candidate, Choices, Planner
from jaxrom.automatic.evidence import Evidence
from jaxrom.automatic.result import Cause
from jaxrom.automatic.training import Trainer
from jaxrom.automatic.trials import FAST_ENOUGH, Bench, Trial
from jaxrom.core.types import RightHandSide
from jaxrom.core.warnings import CostWarning
from jaxrom.projection import AbstractReducedModel

# With no budget, no search for a faster model is planned to end later than this.
_SECONDS_FOR_SPEED = 50.0
# So many attempts in a row may fail to lower the error by a tenth, or fewer once time is short.
_PATIENCE = 4
# Training can usually mend an error of up to this many times tol.
_NEAR_MISS = 2.0
_SECONDS_FOR_CAUSE = 8.0
# With less time than this, training would hardly get past compiling.
_SECONDS_TO_TRAIN = 8.0
# Training is the last resort for a model that misses tol, and such a model is often large.
_SECONDS_TO_MEND = 50.0


@dataclasses.dataclass
class Search:
    rhs: RightHandSide
    evidence: Evidence
    choices: Choices
    tol: float
    started: float
    budget: float | None
    show: Callable[[str], None]

    def __post_init__(self) -> None:
        self.bench = Bench(self.evidence.targets, self.tol)
        self.planner = Planner(self.rhs, self.evidence, self.choices, self.tol)
        self.tried: dict[Candidate, Trial] = {}
        self.out_of_time = False
        self._warnings: dict[Candidate, list[warnings.WarningMessage]] = {}
        self._last_attempt = 0.0
        self._refusal: Exception | None = None

    def run(self) -> Trial:
        if self.evidence.floors.min() <= self.tol:
            waiting = self.planner.candidates()
            self._find_good(waiting)
            self._find_trained()
            self._find_faster(waiting)
            self._find_smaller()
        for candidate in self.planner.modest():
            if self._least_error == np.inf and candidate not in self.tried:
                self._attempt(candidate, deadline=math.inf)
        if not self.tried:
            assert self._refusal is not None
            raise self._refusal
        chosen = self._chosen()
        for warning in self._warnings[chosen]:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        return self.tried[chosen]

    def is_trained(self, trial: Trial) -> bool:
        return any(x.trained and own is trial for x, own in self.tried.items())

    def cause(self, best: Trial) -> Cause:
        """Why `best`, the most accurate model, misses tol."""
        floors = self.evidence.floors
        if (floors[-1] if self.choices.rank else floors.min()) > self.tol:
            return "basis"
        if self.out_of_time:
            return "budget"
        if floors[best.rom.basis.rank - 1] > self.tol and self.choices.rows is not None:
            return "basis"
        self.bench.deadline = time.perf_counter() + _SECONDS_FOR_CAUSE
        given_step = self.choices.dt is not None
        if given_step and self.bench.search(best.rom, best.scheme, None).error <= self.tol:
            return "step"
        parent = self.bench.search(best.rom.with_sample(None), best.scheme, None)
        return "sampling" if parent.error <= self.tol else "closure"

    def _find_good(self, waiting: list[Candidate]) -> None:
        fruitless = 0
        while waiting and self._least_error > self.tol:
            if self.budget is not None and self.tried and not self._has_time(self.budget):
                self.out_of_time = True
                return
            if self.budget is None and fruitless >= self._patience:
                return
            before = self._least_error
            self._attempt(tried := waiting.pop(0), self.started + (self.budget or math.inf))
            if tried.evaluator.exact and tried in self.tried and self._least_error > self.tol:
                # No other evaluator can mend what the whole mesh gets wrong.
                waiting[:] = [
                    x for x in waiting if (x.projection, x.rank) != (tried.projection, tried.rank)
                ]
            if tried in self.tried:
                waiting[:0] = self.planner.with_closure(tried, self.tried[tried].error)
            # That local bases miss says nothing of one large basis.
            if tried.patches is None:
                fruitless = 0 if self._least_error < 0.9 * before else fruitless + 1

    def _find_trained(self) -> None:
        """For a faster model, or for a first good one if the user has left its sizes open."""
        if not self.tried or self._least_error > 1:
            return
        chosen, choices = self._chosen(), self.choices
        rival, seconds = self.tried[chosen], self.budget or _SECONDS_FOR_SPEED
        if rival.error <= self.tol:
            # Local bases are lean as they are built, and their gradients are dear.
            is_wanted = rival.seconds > 2 * FAST_ENOUGH and chosen.patches is None
        else:
            is_wanted = choices.rank is None and choices.rows is None and choices.dt is None
            seconds = self.budget or time.perf_counter() - self.started + _SECONDS_TO_MEND
        if (
            not is_wanted
            or rival.rom.least_squares
            or not self._has_time(seconds - _SECONDS_TO_TRAIN)
        ):
            return
        candidate = self.planner.to_train(chosen) if rival.error <= self.tol else chosen
        rom = self._build(candidate) if candidate.trained else rival.rom
        self.show(str(trained := candidate._replace(trained=True)))
        self.bench.deadline = self.started + seconds
        trainer = Trainer(self.bench, self.evidence.split.fitted, choices, rival)
        if rom is not None and (found := trainer.run(rom)) is not None:
            self.tried[trained], self._warnings[trained] = found, self._warnings[candidate]

    def _find_faster(self, waiting: list[Candidate]) -> None:
        """Predictions are rough, so another evaluator of about the same cost is worth a try."""
        seconds = self.budget or _SECONDS_FOR_SPEED
        for candidate in waiting:
            if self._least_error > self.tol or not self._has_time(seconds):
                return
            chosen = self._chosen()
            best = self.tried[chosen]
            is_rival = candidate.rank == chosen.rank and candidate.cost < 2 * chosen.cost
            if (
                is_rival
                and not chosen.trained
                and candidate.evaluator is not chosen.evaluator
                and best.seconds > FAST_ENOUGH
            ):
                self._attempt(candidate, self.started + seconds, to_beat=best.seconds)

    def _find_smaller(self) -> None:
        """Fewer modes are cheaper and less stiff, so halve the gap to a rank that missed."""
        seconds = self.budget or _SECONDS_FOR_SPEED
        while self._least_error <= self.tol and self._has_time(seconds):
            chosen = self._chosen()
            missed = [
                x.rank for x in self.tried if x.rank < chosen.rank and x.patches == chosen.patches
            ]
            gap, best = chosen.rank - max(missed, default=chosen.rank), self.tried[chosen]
            smaller = chosen._replace(rank=chosen.rank - gap // 2)
            if chosen.trained or gap < max(0.1 * chosen.rank, 2) or best.seconds < 2 * FAST_ENOUGH:
                return
            self._attempt(smaller, self.started + seconds, to_beat=best.seconds)
            if smaller not in self.tried:
                return

    def _build(self, candidate: Candidate) -> AbstractReducedModel | None:
        self.show(str(candidate))
        try:
            # Only the model that is returned should warn.
            with warnings.catch_warnings(record=True) as self._warnings[candidate]:
                warnings.simplefilter("always", CostWarning)
                return candidate.build(self.rhs, self.evidence, self.choices)
        except (ValueError, TypeError) as error:  # Another rank or evaluator may do.
            self._refusal = self._refusal or error
            return None

    def _attempt(self, candidate: Candidate, deadline: float, to_beat: float = math.inf) -> None:
        started, choices = time.perf_counter(), self.choices
        if (fast := self._build(candidate)) is None:
            return
        # A model that has been built is given a moment to run, however late it is.
        self.bench.deadline = max(deadline, time.perf_counter() + 3)
        found = self.bench.search(fast, choices.scheme, choices.dt, to_beat)
        if fast.has_tau() and choices.tau is None and found.error > self.bench.goal:
            tuned = self.bench.search_tau(found, fixed_dt=choices.dt is not None)
            found = self.bench.best([found, self.bench.search(tuned, found.scheme, choices.dt)])
        self.tried[candidate] = found
        self._last_attempt = time.perf_counter() - started

    def _chosen(self) -> Candidate:
        best = self.bench.best(list(self.tried.values()))
        return next(candidate for candidate, trial in self.tried.items() if trial is best)

    @property
    def _least_error(self) -> float:
        return min((trial.error for trial in self.tried.values()), default=np.inf)

    @property
    def _patience(self) -> int:
        """Dear attempts get one chance, and sooner so if training is likely to do instead."""
        is_near = self._least_error < _NEAR_MISS * self.tol
        if self._last_attempt > _SECONDS_FOR_SPEED / (5 if is_near else 2):
            return 1
        return _PATIENCE if self._has_time(_SECONDS_FOR_SPEED) else 2

    def _has_time(self, seconds: float) -> bool:
        """Whether one more attempt like the last would end within that time."""
        return time.perf_counter() + self._last_attempt < self.started + seconds
