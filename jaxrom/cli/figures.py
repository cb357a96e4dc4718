"""The figures of `jaxrom run`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.figure import Figure

from jaxrom import plot
from jaxrom.automatic import Reduction
from jaxrom.cli.cases import Case
from jaxrom.cli.rows import RowOutcome
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.hyper.outputs import restrict_output
from jaxrom.problems.problem import Problem
from jaxrom.runtime.compile import tuned_jit
from jaxrom.validation.numbers import varying_entries


@contextlib.contextmanager
def saved_figure(path: Path, size: tuple[float, float] = (6.4, 4.8)) -> Iterator[Figure]:
    figure = Figure(figsize=size, layout="constrained")
    yield figure
    figure.savefig(path, dpi=130)


def draw(
    folder: Path, case: Case, problem: Problem, full: Solution, outcomes: list[RowOutcome]
) -> None:
    basis, last = outcomes[0].rom.basis, outcomes[-1]
    with saved_figure(folder / "spectrum.png") as figure:
        plot.spectrum(basis, labels=case.variables[: len(basis.blocks)], ax=figure.subplots())
    with saved_figure(folder / "error.png") as figure:
        histories = {each.row.label: (each.solution.ts, each.history) for each in outcomes}
        plot.error_histories(histories, ax=figure.subplots()).set_ylabel("‖a − encode(u)‖")
    with saved_figure(folder / f"{case.variables[0]}.png", (10, 6.4)) as figure:
        # One state for each method is as much as a picture can show.
        shown = {outcome.row.method: outcome for outcome in outcomes}.values()
        panels: Any = figure.subfigures(2)
        for panel, t in zip(panels, np.quantile(full.ts, [0.25, 1]), strict=True):
            states = {each.row.label: basis.decode(_nearest(each.solution, t)) for each in shown}
            case.picture(panel, problem, {"full model": _nearest(full, t)} | states)
            panel.suptitle(f"{case.variables[0]} at t = {t:g}")
    for name, output in problem.outputs.items():
        reduced = restrict_output(output, basis, full)
        curves = {each.row.label: along(reduced, each.solution) for each in outcomes}
        with saved_figure(folder / f"{name}.png") as figure:
            ax = plot.profiles(full.ts, curves, reference=along(output, full), ax=figure.subplots())
            ax.set(xlabel="t", ylabel=name)
    if last.rom.sample is not None:
        with saved_figure(folder / "sample.png") as figure:
            plot.sampled_cells(last.rom, case.points(problem), ax=figure.subplots())
    if last.tuning is not None:
        with saved_figure(folder / "tuning.png", (10, 4)) as figure:
            losses, taus = figure.subplots(1, 2)
            plot.tuning_losses(last.tuning.losses, ax=losses)
            plot.tau_by_mode(np.broadcast_to(last.tau, basis.rank), ax=taus)


def draw_estimates(folder: Path, problem: Problem, best: Reduction) -> None:
    """Only where `train_args` differ in one or two numbers."""
    candidates = problem.candidate_args
    if len(varying_entries(candidates)) in (1, 2):
        with saved_figure(folder / "estimate.png") as figure:
            plot.estimated_error(best, problem.y0, problem.ts, candidates, ax=figure.subplots())


@tuned_jit
def along(output: Any, solution: Solution) -> jax.Array:
    """An output at each saved time."""
    return jax.lax.map(lambda point: output(*point, solution.args), (solution.ts, solution.ys))


def _nearest(solution: Solution, t: float) -> PyTree:
    return index_leaves(solution.ys, np.argmin(abs(solution.ts - t)))
