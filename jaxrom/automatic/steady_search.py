"""`reduce` of a `SteadyProblem`: a greedy search, in which each full solve adds one mode."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.automatic.budget import Budget
from jaxrom.automatic.points import CandidatePoints
from jaxrom.automatic.report import Cause
from jaxrom.automatic.sharing import RunsAhead
from jaxrom.automatic.steady_build import SteadyData
from jaxrom.automatic.steady_model import (
    Estimator,
    Judge,
    SteadyModel,
    estimate,
    judged_error,
    solve_one,
)
from jaxrom.automatic.steady_result import SteadyReduction
from jaxrom.automatic.task import Task
from jaxrom.core.inputs import as_args
from jaxrom.core.warnings import collected
from jaxrom.integrate import SolveError
from jaxrom.integrate.steady import SteadyState
from jaxrom.io.cache import full_steady_state
from jaxrom.problems.problem import SteadyProblem
from jaxrom.runtime.timing import timed
from jaxrom.validation.ranges import Ranges

# A random sum of a correction's entries into so many keeps its angles to the others.
_SKETCH = 1024
# The part of a budget in which runs are added. The rest is for hyper-reducing and testing.
_BUILDING = 0.6
# Solves of fewer seconds skip the cache, since naming one takes a trace. The result is the same.
_WORTH_KEEPING = 1.0


class Survey(NamedTuple):
    """At one candidate: a model's solution, its estimated error, and a sketch of that error."""

    found: SteadyState
    estimate: float
    direction: Float[np.ndarray, " sketch"]


@dataclasses.dataclass
class SteadySearch:
    """Candidates are known by their number in `problem.candidate_args`."""

    problem: SteadyProblem
    task: Task
    budget: Budget

    def __post_init__(self) -> None:
        self._policy, self._points = self.task.policy, CandidatePoints.of(self.problem)
        if len(self._points.distinct) < 3:
            raise ValueError(
                "reduce needs at least three different args for a SteadyProblem, as one is held "
                "out. Give it bounds=(lowest, highest), or list more in train_args."
            )
        self._made: dict[int, SteadyState] = {}
        self._tests: list[dict[str, Any]] = []
        self._seconds: list[float] = []
        self._ahead = RunsAhead(
            lambda number: full_steady_state(self.problem, self._points.args[number]),
            self.task.show,
        )
        # The doubtful ones come first, and then those that have waited longest for a survey.
        self._queue = list(self._points.distinct)

    def run(self) -> SteadyReduction:
        policy, least, fruitless = self._policy, math.inf, 0
        count = min(policy.first_runs, len(self._points.distinct) - 1)
        first = list(itertools.islice(self._points.farthest(()), count))
        for place, number in enumerate(first):
            self._solve(number, first[place + 1 :])
        while True:
            data = SteadyData(self.task, list(self._made.values()))
            outputs = data.reduced_outputs([]) if self.task.judges_outputs else None
            surveys = self._survey(data.whole, data.estimator(outputs), policy.surveyed)
            typical = float(np.median([x.estimate for x in surveys.values()]))
            fruitless, least = (
                (0, typical) if typical < policy.progress * least else (fruitless + 1, least)
            )
            cause = self._reason_to_stop(fruitless)
            if cause is not None or not self._add(surveys):
                result = self._finish(data, surveys, cause)
                if result is not None:
                    return result

    def _reason_to_stop(self, fruitless: int) -> Cause | None:
        if not self.budget.scaled(_BUILDING).has_time(0):
            return "budget"
        is_full = len(self._made) > self._policy.largest_rank or len(self._queue) == 1
        return "basis" if is_full or fruitless >= self._policy.round_patience else None

    def _survey(self, model: SteadyModel, estimator: Estimator, most: int) -> dict[int, Survey]:
        numbers, layout = self._queue[:most], model.rom.basis.layout
        self.task.show(
            f"estimating the error at {len(numbers)} parameters, K = {model.rom.basis.rank}"
        )
        rng, scales = np.random.default_rng(0), jax.device_get(estimator.judge.scales)
        places = rng.integers(_SKETCH, size=layout.size)
        factors = rng.choice([-1, 1], layout.size) / scales.variables[scales.labels]

        def survey(number: int) -> Survey:
            found: SteadyState = solve_one(model, as_args(self._points.args[number]), False, None)
            error, change = jax.device_get(estimate(estimator, model.rom, found))
            with np.errstate(all="ignore"):
                flat = factors * np.asarray(layout.flatten(change))
            sketch = [np.bincount(places, part, _SKETCH) for part in (flat.real, flat.imag)]
            return Survey(found, float(error), np.concatenate(sketch))

        surveys = {number: survey(number) for number in numbers}
        doubtful = [x for x in numbers if surveys[x].estimate > self._policy.steady_goal]
        doubtful = sorted(doubtful, key=lambda x: -surveys[x].estimate)[
            : self._policy.surveyed // 2
        ]
        rest = self._queue[most:] + [x for x in numbers if x not in doubtful]
        self._queue = doubtful + rest
        return surveys

    def _add(self, surveys: dict[int, Survey]) -> bool:
        """Solve at the worst few, and say whether there were any. One candidate stays held out.

        Each adds its own error to the basis, so the others count only by what is left of theirs.
        """
        policy, before = self._policy, len(self._made)
        chosen: list[int] = []
        left = {number: (x.estimate, x.direction) for number, x in surveys.items()}
        for _ in range(min(max(before // 2, 2), policy.most_added, len(self._queue) - 1)):
            distances = self._points.distances([*self._made, *chosen])
            worst = max(left, key=lambda x: (left[x][0], distances[x]), default=None)
            if worst is None or left[worst][0] <= policy.steady_goal:
                break
            chosen.append(worst)
            error, taken = left.pop(worst)
            if math.isfinite(error):
                left = {number: _without(taken, *own) for number, own in left.items()}
        for place, number in enumerate(chosen):
            self._solve(number, chosen[place + 1 :])
            if not self.budget.scaled(_BUILDING).has_time(0):
                break
        return len(self._made) > before

    def _finish(
        self, data: SteadyData, surveys: dict[int, Survey], cause: Cause | None
    ) -> SteadyReduction | None:
        """Hyper-reduce, survey all the candidates, and test. None if runs were added instead."""
        policy = self._policy
        predicted = [x.found for x in surveys.values() if x.estimate < 1]
        model, outputs = data.fast(predicted), data.reduced_outputs(data.decoded(predicted))
        estimator = data.estimator(outputs)
        surveys = self._survey(model, estimator, policy.surveyed if cause else len(self._queue))
        if (
            cause is None
            and max(x.estimate for x in surveys.values()) > policy.tol
            and self._add(surveys)
        ):
            return None
        distances = self._points.distances(self._made)
        worst = max(surveys, key=lambda x: surveys[x].estimate)
        numbers = list(dict.fromkeys([worst, max(surveys, key=distances.__getitem__)]))
        numbers = numbers[: max(len(self._queue) - 1, 1)]
        tests = [(surveys[number], self._solve(number, numbers[1:])) for number in numbers]

        def errors(judge: Judge) -> Float[np.ndarray, "tests judged"]:
            each = [judged_error(judge, model.rom, x.found.y, y.y, y.args) for x, y in tests]
            return np.where(
                [[x.found.ok] for x, _ in tests], np.nan_to_num(each, nan=np.inf), np.inf
            )

        by_variable, by_output = errors(Judge(data.scales, None, None)), np.zeros((len(tests), 0))
        if data.outputs is not None:
            by_output = errors(Judge(data.scales, outputs, data.outputs.functions))
        judged = (by_output if self.task.judges_outputs else by_variable).max(axis=1)
        for number, (survey, _), error in zip(numbers, tests, judged.tolist(), strict=True):
            self.task.show(f"test: error {error:.2g}, estimated as {survey.estimate:.2g}")
            self._tests.append({"candidate": number, "estimate": survey.estimate, "error": error})
        is_met = judged.max() <= policy.tol
        if not is_met and cause is None and self._queue:
            return None
        validity = Ranges.of([run.args for run in data.runs])
        every = [*self._points.args, *(self.problem.bounds or ())]
        args, scales = tests[0][1].args, jax.device_get(data.scales)
        return SteadyReduction(
            rom=model.rom,
            starts=model.starts,
            tol=policy.tol,
            error=float(judged.max()),
            judged_on=f"{len(tests)} held-out args, the worst by the estimate among them",
            cause=None if is_met else cause or "basis",
            variable_errors=_named(data.variables.names, by_variable, scales.variables),
            output_errors=_named(
                sorted(scales.outputs), by_output, jax.tree.leaves(scales.outputs)
            ),
            online_seconds=min(
                timed(lambda: solve_one(model, args, False, None))[1].run for _ in range(5)
            ),
            full_seconds=float(np.median(self._seconds[1:])),
            offline_seconds=self.budget.elapsed,
            validity=validity.including(every) if is_met else validity,
            scales=data.scales,
            correction=estimator.correction,
            reduced_outputs=outputs,
            judges_outputs=self.task.judges_outputs,
            output_functions=data.outputs.functions if data.outputs else None,
            runs=tuple(self._made.values()),
            tests=tuple(self._tests),
        )

    def _solve(self, number: int, later: Iterable[int]) -> SteadyState:
        """`later` are the solves that will follow."""
        args = self._points.args[number]
        self.task.show(f"full solve {len(self._made) + 1}, at args = {args!s:.30}")
        with collected() as warnings:
            self._ahead.make(number, later)
            if number in self._ahead.numbers or max(self._seconds, default=0) > _WORTH_KEEPING:
                found, seconds = self._ahead.job_of(number).run()
            else:
                found, (seconds, _) = timed(lambda: self.problem.solve(args=args))
        if not found.ok:
            raise SolveError(
                f"The full model failed at args = {args!s:.60}. Narrow the bounds, or give a y0 "
                f"that is a function of args. {warnings[-1][0]}"
            )
        self._seconds.append(seconds)
        self._made[number] = found
        self._queue.remove(number)
        return found


def _without(taken: np.ndarray, error: float, direction: np.ndarray) -> tuple[float, np.ndarray]:
    """An error, less its part along a direction that the basis has gained."""
    if not math.isfinite(error) or not taken.any() or not direction.any():
        return error, direction
    rest = direction - taken * (taken @ direction) / (taken @ taken)
    return error * float(np.linalg.norm(rest) / np.linalg.norm(direction)), rest


def _named(names: list[str], errors: np.ndarray, scales: Any) -> dict[str, float | None]:
    """None for one that is the same at all args."""
    each = zip(names, errors.max(axis=0).tolist(), scales, strict=True)
    return {name: error if np.isfinite(scale) else None for name, error, scale in each}
