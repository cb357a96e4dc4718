"""Choosing the training runs: each next one is where the model is thought to be worst."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import jax
import numpy as np

from jaxrom.automatic.budget import ESTIMATE, Budget
from jaxrom.automatic.candidates import REGRESSION
from jaxrom.automatic.data import TrainingData, training_data
from jaxrom.automatic.full_model import state_at
from jaxrom.automatic.pipeline import Pipeline
from jaxrom.automatic.points import CandidatePoints
from jaxrom.automatic.predicted import predicted_snapshots
from jaxrom.automatic.result import Reduction
from jaxrom.automatic.sharing import RunsAhead
from jaxrom.automatic.task import Task
from jaxrom.core.solution import Solution
from jaxrom.core.trees import stack
from jaxrom.core.variables import Variables
from jaxrom.core.warnings import DataWarning, collected, warn
from jaxrom.hyper.reduced_outputs import output_along
from jaxrom.integrate import SolveError, solve
from jaxrom.io.cache import cached_solve, full_run
from jaxrom.problems.problem import Problem
from jaxrom.validation.outputs import OutputRun
from jaxrom.validation.projected import RunProjector
from jaxrom.validation.scales import Scales
from jaxrom.validation.start import encode_start

# The part of a budget in which models are built. The rest is for testing them.
_BUILDING = 0.7
# A run that moves by this part of what another does is at rest, but for round-off in its args.
_AT_REST = 1e-12
# More runs would not mend these. `_fill_basis` has added runs for as long as they helped the basis.
_FINAL = ("basis", "chaos", "mismatch")


@dataclasses.dataclass
class Greedy:
    """Candidates are known by their number in `problem.candidate_args`."""

    problem: Problem
    task: Task
    budget: Budget

    def __post_init__(self) -> None:
        self._policy, self._points = self.task.policy, CandidatePoints.of(self.problem)
        self._candidates = self._points.args
        self._made: dict[int, tuple[Solution, Scales]] = {}
        self._tests: list[dict[str, Any]] = []
        self._ahead = RunsAhead(
            lambda number: full_run(self.problem, args=self._candidates[number]), self.task.show
        )
        self._run_seconds = 0.0
        self._failed: int | None = None
        self._predicted: Any = None

    def run(self) -> Reduction:
        offsets = self._points.distances(())
        central = min(self._points.distinct, key=offsets.__getitem__)
        self._run_full(
            central, islice(self._points.farthest([central]), self._policy.first_runs - 1)
        )
        self._spread_out(self._policy.first_runs)
        if not self._runs:
            raise ValueError(
                "Every run of train_args is constant in time, so there is nothing to reduce. Give "
                "args or a y0 at which the state moves."
            )
        self._best = self._reduce(self._fill_basis())
        if self._best.cause == "budget" or not (
            model := self.budget.attempt(ESTIMATE, self._improve)
        ):
            is_done = not self._best.ok and not self._waiting
            model = self._best if is_done else dataclasses.replace(self._best, cause="budget")
        for number in self._made.keys() - self._runs.keys():
            warn(
                f"The run at args = {self._candidates[number]!s:.60} stays at rest, so it has no "
                "fluctuation error and was left out. Take it out of train_args to silence this.",
                DataWarning,
            )
        return dataclasses.replace(
            model,
            runs=tuple(self._runs.values()),
            tests=tuple(self._tests),
            offline_seconds=self.budget.elapsed,
        )

    def _improve(self) -> Reduction | None:
        """Test the model, add the run that it fails on, and reduce again. None if time runs out."""
        policy, model, fruitless = self._policy, self._best, 0
        while True:
            if model.ok:
                if (failure := self._failed_test(model)) is None:
                    return self._for_all_candidates(model)
                self._best = failure
                if (rom := model.rom).within is None and rom.needs_rhs:
                    choices = self.task.choices._replace(
                        least_rank=rom.basis.rank,
                        regression=rom.sample is not None and rom.sample.method == REGRESSION,
                    )
                    self.task = self.task._replace(choices=choices)
            elif model.cause in _FINAL or fruitless >= policy.round_patience or not self._waiting:
                return model if self._best.cause == "budget" else self._best
            else:
                estimates = self._estimates(model)
                self._test(model, self._worst(estimates), estimates)
            if not self.budget.scaled(_BUILDING).has_time(0):
                return None
            model = self._reduce(self._training_data())
            gains = model.ok or _miss(model) < policy.progress * _miss(self._best)
            fruitless = 0 if gains else fruitless + 1
            if model.ok or _miss(model) < _miss(self._best):
                self._best = model
            if model.cause == "budget":
                return None

    def _reduce(self, data: TrainingData) -> Reduction:
        return Pipeline(self.task, data, self.budget.scaled(_BUILDING), is_own_data=True).run()

    def _training_data(self) -> TrainingData:
        """The run that failed last is held out, if the others span it. It then sets the rank.

        Otherwise the central run is, so that each run that is chosen after it is fitted. The
        predictions have seen that one, and so are left out.
        """
        runs, policy = list(self._runs.values()), self._policy
        if self._failed is not None:
            place = list(self._runs).index(self._failed)
            data = training_data(self.task, runs, [place], self.budget, self._predicted)
            if data.projection_errors.min() <= policy.span_share * policy.tol:
                return data
        return training_data(self.task, runs, [0] if len(runs) > 1 else None, self.budget)

    def _fill_basis(self) -> TrainingData:
        """Add runs in the widest gaps, until their span leaves room for a model's own error.

        No estimate sees beyond that span, and a model that must come close to it is large and slow
        to find.
        """
        policy, least, fruitless = self._policy, math.inf, 0
        while True:
            started, data = self.budget.elapsed, self._training_data()
            error = float(data.projection_errors.min())
            fruitless, least = (
                (0, error) if error < policy.progress * least else (fruitless + 1, least)
            )
            if error <= policy.span_share * policy.tol or fruitless >= policy.basis_patience:
                return data
            count = min(max(len(self._runs) // 2, 1), len(self._waiting))
            # A POD, and then a model that takes about twice as long, must follow.
            rounds = math.ceil(count / jax.device_count())
            seconds = rounds * self._run_seconds + 3 * (self.budget.elapsed - started)
            if not count or not self.budget.scaled(_BUILDING).has_time(seconds):
                return data
            self._spread_out(len(self._runs) + count)

    def _failed_test(self, model: Reduction) -> Reduction | None:
        """Run the full model where the estimate is worst, until it fails or the rest look safe.

        After a failure, the result is the model with that error, for if no better one follows.
        """
        estimates = self._estimates(model)
        doubts, passed = dict(estimates), 0
        while doubts and passed < self._policy.passes:
            number = self._worst(doubts, apart=passed > 0)
            # These come next whether it passes or fails, so spare devices may as well begin.
            later = self._worst_apart(doubts, [number])
            self._make_ahead(number, islice(later, self._policy.passes - passed - 1))
            if (errors := self._test(model, number, doubts)) is None:
                del doubts[number]
            elif (error := max(filter(None, errors.values()), default=0.0)) > model.tol:
                self._failed, self._predicted = number, self._predictions(model, estimates)
                self._add_worst(doubts, len(self._runs) // self._policy.runs_per_added - 1)
                judged_on = f"the test run at args = {self._candidates[number]!s:.60}"
                own: Any = {
                    "output_errors" if self.task.judges_outputs else "variable_errors": errors
                }
                return dataclasses.replace(
                    model, error=error, judged_on=judged_on, cause="budget", **own
                )
            else:
                passed += 1
                doubts = {x: own for x, own in doubts.items() if x != number and own > model.tol}
        return None

    def _predictions(self, model: Reduction, estimates: dict[int, float]) -> Any:
        """Where the companion can be believed. They weigh as much as the most that a POD takes."""
        assert model.companion is not None
        believed = [self._candidates[x] for x, y in estimates.items() if y < self._policy.believed]
        count = self._policy.pod_snapshots
        return predicted_snapshots(model.companion, self.problem, believed, count)

    def _add_worst(self, estimates: dict[int, float], count: int) -> None:
        """Run the full model at up to that many more of those that are thought to miss tol."""
        waiting = list(islice(self._worst_apart(estimates), max(count, 0)))
        for place, number in enumerate(waiting):
            if not self.budget.scaled(_BUILDING).has_time(self._run_seconds):
                return
            self._run_full(number, waiting[place + 1 :])

    def _worst_apart(self, estimates: dict[int, float], taken: Iterable[int] = ()) -> Iterator[int]:
        """Those that are thought to miss tol, in the order in which they would be run."""
        made, tol = [*self._made, *taken], self._policy.tol
        while doubts := {x: y for x, y in estimates.items() if x not in made and y > tol}:
            made.append(self._worst(doubts, apart=True, made=made))
            yield made[-1]

    def _estimates(self, model: Reduction) -> dict[int, float]:
        """For each waiting candidate. One at a time, they reuse the programs of the search."""
        self.task.show(f"estimating the error at {len(self._waiting)} parameters")
        y0, ts = self.problem.y0, self.problem.ts
        with collected():  # A defect makes the estimate infinite, and a full run then decides.
            return {
                number: float(model.estimate_error(y0, ts, args=self._candidates[number]))
                for number in self._waiting
            }

    def _worst(
        self, estimates: dict[int, float], apart: bool = False, made: Sequence[int] = ()
    ) -> int:
        """The largest estimate. Ties go to the farthest parameter, and `apart` favours that too."""
        distances = self._points.distances(made or self._made)
        weights = distances + 1e-12 if apart else np.ones_like(distances)
        return max(estimates, key=lambda x: (weights[x] * estimates[x], distances[x]))

    def _test(
        self, model: Reduction, number: int, estimates: dict[int, float]
    ) -> dict[str, float | None] | None:
        """Each variable's true error on a new full run. None if that stays at rest."""
        full, scales = self._run_full(number)
        if number not in self._runs:
            return None
        y0, basis = state_at(full, 0), model.rom.basis
        options: Any = {"dt": model.dt, "scheme": model.scheme, "args": full.args, "throw": False}
        reduced = solve(model.rom, encode_start(basis, y0).coordinates, full.ts, **options)
        variables = Variables.of(y0, self.task.variable_axis)
        run: Any = RunProjector(basis, variables).project(full, scales.moves, held_out=True)
        names: Any = variables.names
        if (outputs := model.reduced_outputs) is not None and self.task.judges_outputs:
            values = {name: output_along(self.task.outputs[name], full) for name in outputs.shapes}
            run, names = OutputRun(run, outputs, values), outputs.shapes
        errors = run.errors(np.asarray(reduced.ys))
        error = float(errors.max())
        self.task.show(f"test: error {error:.2g}, estimated as {estimates[number]:.2g}")
        self._tests.append({"candidate": number, "estimate": estimates[number], "error": error})
        by_name = zip(names, errors.tolist(), run.judged, strict=True)
        return {name: own if counts else None for name, own, counts in by_name}

    def _spread_out(self, total: int) -> None:
        while len(self._runs) < total and self._waiting:
            numbers = islice(self._points.farthest(self._made), total - len(self._runs))
            self._run_full(next(numbers), numbers)

    def _make_ahead(self, number: int, later: Iterable[int]) -> None:
        started = self.budget.elapsed
        if self._ahead.make(number, later):
            self._run_seconds = self.budget.elapsed - started

    def _run_full(self, number: int, later: Iterable[int] = ()) -> tuple[Solution, Scales]:
        """`later` are the runs that are likely to follow."""
        self._make_ahead(number, later)
        args, started = self._candidates[number], self.budget.elapsed
        self.task.show(f"full run {len(self._made) + 1}, at args = {args!s:.30}")
        try:
            full = cached_solve(self.problem, args=args, progress=False)
        except SolveError as error:
            raise SolveError(
                f"The full model failed at args = {args!s:.60}. Take that out of train_args, or "
                f"change the problem's dt or scheme; the runs so far are cached. {error}",
                error.solution,
            ) from None
        variables = Variables.of(state_at(full, 0), self.task.variable_axis)
        self._made[number] = full, Scales.of(self.task.traced, full, variables)
        if number not in self._ahead.numbers:
            self._run_seconds = self.budget.elapsed - started
        return self._made[number]

    def _for_all_candidates(self, model: Reduction) -> Reduction:
        """It has passed where it was thought worst, and so counts as validated at them all."""
        assert model.validity is not None
        every = [*self._candidates, *(self.problem.bounds or ())]
        states = (model.with_guess(self.problem.initial_state(args)) for args in every)
        starts = stack([encode_start(model.rom.basis, y0) for y0 in states])
        validity = model.validity.including(every, starts)
        return dataclasses.replace(model, validity=validity)

    @property
    def _runs(self) -> dict[int, Solution]:
        """Those that do not stay at rest."""
        largest = np.max([scales.fluctuation for _, scales in self._made.values()], axis=0)
        return {
            number: full
            for number, (full, scales) in self._made.items()
            if (scales.moves & (scales.fluctuation > _AT_REST * largest)).any()
        }

    @property
    def _waiting(self) -> list[int]:
        return [number for number in self._points.distinct if number not in self._made]


def _miss(model: Reduction) -> float:
    """The error to bring down. The model that goes with a poor basis is only a token."""
    if model.cause == "basis" and model.projection_error is not None:
        return model.projection_error
    return max(model.error, model.training_error)
