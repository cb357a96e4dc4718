"""From a specification to its errors, and its cost in operations."""

import dataclasses
import math

import numpy as np

from jaxrom.automatic.build import build
from jaxrom.automatic.candidates import Specification
from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.split import thinned
from jaxrom.automatic.steps import StepSearch
from jaxrom.automatic.task import Task
from jaxrom.automatic.trial import Trial, best_trial
from jaxrom.core.warnings import collected
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.deadline import seconds_left
from jaxrom.tuning.objective import with_tau
from jaxrom.tuning.tune import tune


def evaluate(
    specification: Specification,
    task: Task,
    data: TrainingData,
    untrained: Trial | None = None,
    to_beat: float = math.inf,
) -> Trial:
    """Build the model, find its scheme, step and τ, and train it if it is to be trained.

    Args:
        untrained: The trial of the same model before training, if there has been one.
        to_beat: The cost of a model that meets tol already. A dearer one is given up.
    """
    task.show(str(specification))
    if untrained is not None:
        return train(untrained, task, data)
    try:
        with collected() as warnings:
            rom = build(specification, task, data)
    except (ValueError, TypeError) as refusal:  # Another rank or evaluator may do.
        return Trial.failed(refusal)
    if not specification.trained:
        return _untrained(rom, task, data, to_beat)._replace(warnings=tuple(warnings))
    policy, choices = task.policy, task.choices
    lenient = dataclasses.replace(policy, tol=policy.absorbed_share * policy.tol)
    to_beat /= policy.least_gain
    start = StepSearch(rom, data.references, lenient, to_beat).best(choices.scheme, choices.dt)
    start = start._replace(warnings=tuple(warnings))
    return train(start, task, data) if start.is_stable and start.cost <= to_beat else Trial.failed()


def train(start: Trial, task: Task, data: TrainingData) -> Trial:
    """Fit the model to the runs through the solver, at its step, until it meets the goal."""
    policy, trial = task.policy, start
    if data.span / start.dt > policy.trained_steps:
        return Trial.failed()
    # As many as there will be with none held out, so that the fit to all compiles nothing again.
    count = min(len(data.source.runs), policy.trained_runs)
    picks = np.linspace(0, len(data.fitted) - 1, count).round().astype(int)
    runs = [thinned(data.fitted[number], policy.trained_times) for number in picks]
    for _ in range(policy.training_rounds):
        try:
            with collected():  # The runs below judge the result.
                rom = tune(
                    trial.rom,
                    runs,
                    dt=trial.dt,
                    scheme=trial.scheme,
                    where="all" if task.choices.tau is None else lambda rom: rom.sample,
                    steps=policy.training_steps,
                    horizon=policy.horizon,
                    # Under a budget, some time is kept for judging.
                    budget=max(0.7 * left, 1e-3) if (left := seconds_left()) < math.inf else None,
                    progress=False,
                ).rom
        except (ValueError, TypeError, NotImplementedError):  # It blows up, or has no gradient.
            break
        before, trial = (
            trial,
            StepSearch(rom, data.references, policy).trial(trial.scheme, trial.dt),
        )
        if trial.error <= policy.goal:
            break
        if not trial.error < policy.progress * before.error:
            trial = trial if before is start else min(trial, before, key=lambda each: each.error)
            break
    return Trial.failed() if trial is start else trial._replace(warnings=start.warnings)


def _untrained(rom: AbstractReducedModel, task: Task, data: TrainingData, to_beat: float) -> Trial:
    policy, choices = task.policy, task.choices

    def search(rom: AbstractReducedModel) -> StepSearch:
        return StepSearch(rom, data.references, policy, to_beat)

    found = search(rom).best(choices.scheme, choices.dt)
    if not found.rom.has_tau() or choices.tau is not None or found.error <= policy.goal:
        return found
    dt = choices.dt or found.dt / 2  # A larger τ needs a smaller step.
    models = [with_tau(rom, factor * found.rom.tau) for factor in policy.tau_factors]
    trials = [search(model).trial(found.scheme, dt, on_all=False) for model in models]
    tuned = min([found, *trials], key=lambda trial: trial.training.max()).rom
    return best_trial([found, search(tuned).best(found.scheme, choices.dt)], policy.tol)
