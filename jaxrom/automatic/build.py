"""From a specification to its model."""

from typing import Any

import numpy as np

from jaxrom.automatic.candidates import Specification
from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.local import local_bases
from jaxrom.automatic.steps import StepSearch
from jaxrom.automatic.task import Task
from jaxrom.basis import Basis
from jaxrom.basis.space import AbstractSpace
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.hyper import hyperreduce
from jaxrom.learning import LearnedModel
from jaxrom.learning.data import EncodedRuns
from jaxrom.learning.learn import doubts_about
from jaxrom.learning.selection import select
from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.tuning.fine_scales import fit_fine_scales, with_fine_modes
from jaxrom.tuning.objective import with_tau
from jaxrom.tuning.rules import estimate_tau


def build(specification: Specification, task: Task, data: TrainingData) -> AbstractReducedModel:
    """A ValueError or TypeError means that this one cannot be made."""
    if specification.is_learned:
        return _learned(specification, task, data)
    assert task.rhs is not None
    space, settings = _space(specification, data), {}
    if specification.fine_scales:
        settings["tau"] = 0.0
    elif specification.projection.has_tau():
        settings["tau"] = task.choices.tau
        if task.choices.tau is None:
            rule = estimate_tau(task.rhs, space.basis, data.fitted)
            settings["tau"] = task.policy.tau_start * rule
    reference = ReferenceSnapshot.of(data.fitted)
    rom = specification.projection.suited_to(task.rhs, space, reference, **settings)
    if specification.fine_scales:
        rom = with_fine_modes(rom, data.fitted)  # type: ignore[arg-type]
    sampling = _sampling(specification, space.rank, task, data)
    rom = hyperreduce(rom, data.fitted, method=specification.evaluator, **sampling)
    return _with_chosen_matrix(rom, task, data) if specification.fine_scales else rom


def _with_chosen_matrix(rom: Any, task: Task, data: TrainingData) -> AbstractReducedModel:
    """T is chosen at half of Galerkin's step, which adds as much error as Galerkin can bear."""
    choices = task.choices
    galerkin = with_tau(rom, 0 * rom.tau)
    found = StepSearch(galerkin, data.references, task.policy).best(choices.scheme, choices.dt)
    dt = choices.dt or (found.dt / 2 if rom.stepping is None else found.dt)
    return fit_fine_scales(rom, data.fitted, dt=dt, scheme=found.scheme)


def _learned(specification: Specification, task: Task, data: TrainingData) -> LearnedModel:
    policy, choices, affordable = task.policy, task.choices, 0.0
    model = task.rhs if task.mass is None else None
    if model is not None:
        affordable = max(policy.sampling_cost / data.source.rate_cost, policy.fewest_samples)
    has_step = choices.dt is not None or choices.scheme is not None  # A map has its own.
    form = "map" if specification.is_map else choices.form or ("rate" if has_step else None)
    basis = data.basis.truncate(min(specification.rank, data.basis.rank))
    runs = EncodedRuns.of(data.fitted_at_all_times, basis, model, affordable=affordable, form=form)
    features = None if choices.features is None else [choices.features]
    rom = select(runs, features, form=form, tol=specification.sample_tol)
    for doubt in doubts_about(runs, rom):
        warn(doubt, DataWarning)
    return rom


def _space(specification: Specification, data: TrainingData) -> AbstractSpace:
    rank = min(specification.rank, data.basis.rank)
    if specification.bases:
        return local_bases(data, rank, specification.bases, specification.local_rank)
    basis = data.basis.truncate(rank)
    if specification.space is None:
        return basis
    space = specification.space(basis, data.fitted)
    if not isinstance(space, AbstractSpace) or not _leads(space.basis, basis):
        raise ValueError(
            "A function in spaces= must return a space inside the basis that it is given, or "
            f"inside basis.truncate(rank). This one returned {space!r:.60}."
        )
    return space


def _leads(part: Basis, whole: Basis) -> bool:
    """Errors are measured in the POD's coordinates, so a model must have its leading modes."""
    modes, leading = part.blocks[0].modes, np.asarray(whole.blocks[0].modes)[: part.rank]
    return part.center is not None and np.array_equal(modes, leading)


def _sampling(
    specification: Specification, rank: int, task: Task, data: TrainingData
) -> dict[str, Any]:
    policy, choices = task.policy, task.choices
    options = {"cells": choices.cells, "rows": choices.rows}
    if specification.bases and choices.cells is None:
        options["cells"] = data.variables.places
    if specification.rows_per_mode and choices.rows is None:
        return options | {"rank": specification.rows_per_mode * rank, "oversampling": 1}
    # A cluster has too few snapshots to hold some out, and so to size its sample by a tolerance.
    if specification.bases or (
        rank >= policy.large_rank and specification.evaluator.evaluates_rows
    ):
        return options | {"rank": policy.gappy_rows * rank}
    return options | {"tol": specification.sample_tol}
