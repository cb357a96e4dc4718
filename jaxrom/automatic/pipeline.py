"""One reduction of some full runs: diagnose, search, fit to all runs, and prepare the estimate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrom.automatic.budget import DIAGNOSIS, FASTER_MODEL, GOOD_MODEL, REFIT, Budget
from jaxrom.automatic.calibration import Calibration
from jaxrom.automatic.candidates import Candidates, Specification
from jaxrom.automatic.companion import CompanionSearch
from jaxrom.automatic.constraints import AlgebraicGuess
from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.diagnose import DataCheck, Diagnosis
from jaxrom.automatic.evaluate import evaluate, train
from jaxrom.automatic.full_model import FullSolver
from jaxrom.automatic.report import Cause
from jaxrom.automatic.result import Reduction, larger_basis
from jaxrom.automatic.search import chosen, meets, nearly_learned, next_fallback, next_specification
from jaxrom.automatic.starts import RunStarts
from jaxrom.automatic.steps import StepSearch, path_of, reduced_run
from jaxrom.automatic.task import Task
from jaxrom.automatic.trial import Trial
from jaxrom.core.warnings import JaxromWarning, warn
from jaxrom.hyper.reduced_outputs import ReducedOutputs
from jaxrom.runtime.threads import in_parallel
from jaxrom.runtime.timing import timed
from jaxrom.validation.defect import DefectCheck, SteppedModel
from jaxrom.validation.domain import Validity
from jaxrom.validation.estimate import Companion
from jaxrom.validation.inputs import InputRanges
from jaxrom.validation.outputs import OutputEstimator, Reference
from jaxrom.validation.spline import spline_error
from jaxrom.validation.tables import plain_tables

# Only the reported speed-up depends on these.
_SECONDS_TO_TIME, _SOLVES_TIMED = 0.1, 5


class Final(NamedTuple):
    """The model that is returned, the data that it was fitted to, and its estimate's parts."""

    trial: Trial
    data: TrainingData
    companion: Companion
    defect_check: DefectCheck | None
    outputs: ReducedOutputs | None
    output_estimator: OutputEstimator | None


@dataclasses.dataclass
class Pipeline:
    """With `is_own_data`, the full model made the runs, and need not be compared with them."""

    task: Task
    data: TrainingData
    budget: Budget
    is_own_data: bool = False

    def __post_init__(self) -> None:
        task, self._policy = self.task, self.task.policy
        self._judge = self.data.held_out[0]
        self._check: DataCheck | None = None
        if task.rhs is not None:
            solver = FullSolver.of(task.rhs, self._judge.full, task.full_dt, task.full_scheme)
            self._check = DataCheck(task, self.data, solver)
        self._candidates = Candidates.of(task, self.data)
        self._diagnosis: Diagnosis | None = None
        self._out_of_time = False
        self.trials: dict[Specification, Trial] = {}

    def run(self) -> Reduction:
        if self._check is not None:
            self.task.show("checking the data against the function")
            check = self._check.for_chaos if self.is_own_data else self._check.before_search
            self._diagnosis = self.budget.attempt(DIAGNOSIS, check)
        self._search()
        specification = chosen(self.trials, self._policy.tol)
        if (trial := self.trials[specification]).rom is None:
            raise next(each.refusal for each in self.trials.values() if each.refusal is not None)
        # A learned model can follow the data and yet not be a model of this function.
        is_doubted = self._diagnosis is not None and specification.is_learned
        cause = self._cause(trial) if trial.error > self._policy.tol or is_doubted else None
        final = self._from_all_runs(specification, trial) if cause is None else None
        final = final or self._final(specification, trial, self.data, lambda: trial)
        assert final is not None
        return self._result(specification, trial, cause, final)

    def _search(self) -> None:
        trials, candidates, policy = self.trials, self._candidates, self._policy
        while not self._diagnosis and (specification := next_specification(trials, candidates)):
            evaluation = functools.partial(self._evaluate, specification)
            # One cheap model is built whatever the time.
            if not trials and specification in candidates.modest():
                trial: Trial | None = evaluation()
            else:
                has_model = meets(trials, policy.tol)
                trial = self.budget.attempt(FASTER_MODEL if has_model else GOOD_MODEL, evaluation)
            if trial is None:
                self._out_of_time = True
                break
            trials[specification] = trial
            # There is no chaos where a model from fewer runs has met tol.
            is_first = len(trials) == 1 and not self.task.choices.least_rank
            if is_first and trial.error > policy.gross_share * policy.tol:
                self._look_for_chaos()
        if not trials and not self._diagnosis:
            self._look_for_chaos()
        while specification := next_fallback(trials, candidates):
            trials[specification] = self._evaluate(specification)

    def _evaluate(self, specification: Specification) -> Trial:
        untrained = self.trials.get(specification._replace(trained=False))
        good = [trial.cost for trial in self.trials.values() if trial.error <= self._policy.tol]
        task = self.task
        if specification.is_learned and (like := nearly_learned(self.trials, self._policy)):
            task = task._replace(choices=task.choices._replace(form=like.rom.form))
        trial = evaluate(specification, task, self.data, untrained, min(good, default=math.inf))
        self.task.show(f"{specification}: {trial}")
        if trial.refusal is not None and specification in self._candidates.offered():
            warn(
                f"The offered model ({specification}) was not built: {trial.refusal}", JaxromWarning
            )
        return trial

    def _look_for_chaos(self) -> None:
        if self._check is not None:
            self.task.show("testing for chaos")
            self._diagnosis = self.budget.attempt(GOOD_MODEL, self._check.after_gross_miss)

    def _cause(self, best: Trial) -> Cause:
        """Why the most accurate model misses tol."""
        candidates, tol = self._candidates, self._policy.tol
        if self._diagnosis is not None:
            return self._diagnosis.cause
        has_few_rows = self.task.choices.rows is not None
        if candidates.least_error > tol or (
            has_few_rows and candidates.error_at(best.rom.basis.rank) > tol
        ):
            return "basis"
        if self._out_of_time:
            return "budget"
        return self.budget.attempt(GOOD_MODEL, lambda: self._part_at_fault(best)) or "budget"

    def _part_at_fault(self, best: Trial) -> Cause:
        """Whether it would meet tol at another step, or on the whole mesh."""
        policy, runs = self._policy, self.data.references
        free = StepSearch(best.rom, runs, policy)
        if self.task.choices.dt and free.best(best.scheme, None).error <= policy.tol:
            return "step"
        if best.rom.sample.exact or not best.rom.needs_rhs:
            return "closure"
        whole = StepSearch(best.rom.with_sample(None), runs, policy, policy.quick_diagnosis)
        return "sampling" if whole.best(best.scheme, None).error <= policy.tol else "closure"

    def _refit(
        self, specification: Specification, trial: Trial, data: TrainingData
    ) -> Trial | None:
        """The model with the same settings from all the runs, if it meets tol on each."""
        if specification.trained:  # It goes on from what it has learned.
            found = train(trial, self.task, data)
        else:
            choices = self.task.choices.keeping(trial.rom)._replace(
                scheme=trial.scheme, dt=trial.dt
            )
            found = evaluate(specification, self.task._replace(choices=choices), data)
        return found if found.error <= self._policy.tol else None

    def _from_all_runs(self, specification: Specification, judged: Trial) -> Final | None:
        self.task.show("fitting to all runs")
        data = self.budget.attempt(
            REFIT, lambda: self.data.with_nothing_held_out(keep_basis=specification.trained)
        )
        if data is None:
            return None
        refit = functools.partial(self._refit, specification, judged, data)
        return self._final(specification, judged, data, lambda: self.budget.attempt(REFIT, refit))

    def _final(
        self,
        specification: Specification,
        judged: Trial,
        data: TrainingData,
        fit: Callable[[], Trial | None],
    ) -> Final | None:
        """The model that `fit` gives, if any, with all that its estimate needs."""
        task, policy, started = self.task, self._policy, self.budget.elapsed
        candidates = dataclasses.replace(self._candidates, projection_errors=data.projection_errors)
        search = CompanionSearch(task, data, candidates, specification, judged)

        def model_and_check() -> tuple[Trial | None, DefectCheck | None]:
            trial = fit()
            return trial, trial and self._defect_check(judged, trial, data)

        def richer_model() -> tuple[Trial | None, float]:
            # Otherwise the error lies beyond what any model sees.
            has_room = self._diagnosis is None and data.projection_errors.min() <= policy.tol
            found = self._tried_beyond(specification) or (has_room and search.richer(self.budget))
            return found or None, self.budget.elapsed - started

        works: list[Any] = [model_and_check, richer_model]
        # A step outside JAX may keep its own work arrays.
        is_safe = task.traceable or task.rhs is None
        # Two builds at once take twice the memory.
        at_once = is_safe and not data.source.in_files
        (trial, check), (richer, seconds) = in_parallel(works) if at_once else [x() for x in works]
        if trial is None:
            return None
        richer = richer or dataclasses.replace(search, model=trial).finer(self.budget)
        calibration = Calibration(policy, data, trial, richer, self.data)
        outputs, estimator = None, None
        if data.source.outputs is not None:
            task.show("reducing the outputs")
            runs = data.output_runs(larger_basis(trial.rom, richer.rom))
            outputs = runs[0].outputs
            estimator = calibration.for_outputs(runs) if task.judges_outputs else None
        return Final(trial, data, calibration.companion(seconds), check, outputs, estimator)

    def _tried_beyond(self, specification: Specification) -> Trial | None:
        """A "no" should be quick, so any larger model that the search met will do beside it."""
        if self.trials[specification].error <= self._policy.tol:
            return None
        larger = [trial for each, trial in self.trials.items() if each.rank > specification.rank]
        return min(filter(lambda x: x.is_stable, larger), key=lambda x: x.error, default=None)

    def _result(
        self, specification: Specification, judged: Trial, cause: Cause | None, found: Final
    ) -> Reduction:
        """`judged` is the model that held some data out."""
        task, tol, held_out = self.task, self._policy.tol, self.data.held_out
        final, data = found.trial, found.data
        for message, kind in final.warnings:
            warn(message, kind)
        task.show("timing")
        full_seconds, baseline = math.nan, ""
        if self._check is not None:
            seconds = min(_SECONDS_TO_TIME, self.budget.seconds / 20)
            full_seconds, baseline = self._check.solver.seconds_for(self._judge.full, seconds)
        is_learned, algebraic = specification.is_learned, data.source.algebraic
        guess = None if algebraic is None else AlgebraicGuess.of(algebraic, data.runs[0].full)
        return Reduction(
            rom=final.rom,
            dt=final.dt,
            scheme=final.scheme,
            tol=tol,
            error=float(judged.held_out.max()),
            training_error=float(final.training.max()),
            judged_on=self.data.judged_on,
            cause=cause,
            operations=float(final.cost),
            online_seconds=self._time(final, data),
            full_seconds=full_seconds,
            baseline=baseline,
            variable_errors=_held_out_errors(judged, data.variables.names, self.data.runs),
            projection_error=self._candidates.least_error,
            validity=Validity.of(
                data.runs, final.rom.basis.rank, tol, held_out, self._inputs(final)
            ),
            companion=found.companion,
            trained=specification.trained,
            refitted=final is not judged,
            evidence=self._diagnosis.evidence if cause and self._diagnosis else "",
            defect_check=found.defect_check,
            reduced_outputs=found.outputs,
            output_estimator=found.output_estimator,
            algebraic_guess=guess,
            output_errors=self._output_errors(judged),
            full_model=task.rhs if is_learned else None,
            starts=RunStarts.of(data.runs, final.rom.basis) if is_learned else None,
            spline_error=spline_error(self.data.runs) if is_learned else None,
            offline_seconds=self.budget.elapsed,
        )

    def _defect_check(self, judged: Trial, final: Trial, data: TrainingData) -> DefectCheck | None:
        if not final.is_stable or self.task.rhs is None:
            return None
        self.task.show("recording the defects")
        model = SteppedModel(final.rom, final.dt, final.scheme, self.task.rhs)
        paths = [path_of(final, run) for run in data.runs]
        errors = final.error, judged.error, self._policy.tol
        rank = final.rom.basis.rank
        new, own = (_projection_error(runs, rank) for runs in (self.data.held_out, data.runs))
        novelty = max(new / own, 1.0) if own > 0 else 1.0
        return DefectCheck.of(model, data.variables, data.runs, paths, *errors, novelty)

    def _output_errors(self, judged: Trial) -> dict[str, float | None]:
        if self.data.source.outputs is None:
            return {}
        runs: Any = self.data.references
        runs = runs if self.task.judges_outputs else self.data.output_runs(judged.rom.basis)
        return _held_out_errors(judged, runs[0].outputs.shapes, runs)

    def _inputs(self, final: Trial) -> InputRanges | None:
        runs, rom = self.data.source.runs, final.rom
        if rom.needs_rhs:
            tables, is_autonomous = plain_tables(rom.rhs, runs)
        else:
            tables, is_autonomous = [], rom.is_autonomous
        return InputRanges.of(runs, tables, final.dt, is_autonomous)

    def _time(self, trial: Trial, data: TrainingData) -> float:
        run = next(each for each in data.runs if each.full is self._judge.full)
        work = functools.partial(reduced_run, trial.rom, trial.scheme, trial.dt, run)
        return min(timed(work)[1].run for _ in range(_SOLVES_TIMED))


def _projection_error(runs: Sequence[Reference], rank: int) -> float:
    return max(float(run.projection_errors[:rank][-1].max()) for run in runs)


def _held_out_errors(
    trial: Trial, names: Iterable[str], runs: Sequence[Reference]
) -> dict[str, float | None]:
    """None for one that never moves."""
    errors = np.max([run.errors(path_of(trial, run)) for run in runs if run.held_out], axis=0)
    moves = np.any([run.judged for run in runs], axis=0)
    return {
        x: float(e) if counts else None for x, e, counts in zip(names, errors, moves, strict=True)
    }
