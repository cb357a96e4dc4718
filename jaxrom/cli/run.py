"""`jaxrom run`: the full model, its POD, and a table of reduced models."""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxrom.automatic import Reduction, reduce
from jaxrom.automatic.full_model import FullSolver
from jaxrom.basis import Basis, pod
from jaxrom.basis.layout import Layout
from jaxrom.cli import figures, report, rows
from jaxrom.cli.cases import (
    METHODS,
    SCHEMES,
    Case,
    ModelRow,
    default_args,
    default_state,
    find_case,
)
from jaxrom.cli.rows import RowOutcome
from jaxrom.cli.spectrum import read_files
from jaxrom.core.inputs import as_args, as_state
from jaxrom.core.solution import Solution
from jaxrom.dynamics import as_full_model
from jaxrom.integrate.progress import progress_bar
from jaxrom.io.saving import save
from jaxrom.problems.problem import Problem
from jaxrom.runtime.timing import timed

# With no --rank, a user's basis misses a thousandth of the snapshots' fluctuation.
_RUNS_BETWEEN_BOUNDS = 16
_ENERGY = 1 - 1e-6


def run(options: argparse.Namespace) -> int:
    case, name = find_case(options.problem), Path(options.problem).stem
    problem = case.problem()
    if options.tol and (options.hyper or options.tune):
        raise ValueError("--tol chooses the sampling and τ by itself. Drop --hyper and --tune.")
    if options.budget and not options.tol:
        raise ValueError("--budget limits the search that --tol makes. Add --tol, or drop it.")
    start = np.ravel(problem.ts)[0], default_state(problem), default_args(problem)
    if not options.tol and not as_full_model(problem.rhs).is_traceable(*start):
        raise ValueError(
            "JAX cannot trace this problem's step, so it cannot be projected. Add --tol 1e-2 to "
            "have a model learned from it."
        )
    table = rows.choose_rows(case, problem, options)
    ranks = _share(options.rank or case.rank, problem, case)
    folder = options.out or Path("results") / name
    folder.mkdir(parents=True, exist_ok=True)

    saved: Any = None
    if options.tol and case.picks_runs and not options.snapshots:
        saved = _reduce(problem, None, options)
    runs, full, judged_on = _data(case, problem, options, saved and list(saved.runs))
    if options.tol:
        saved = saved or _reduce(problem, runs, options)
        print(saved)
        method = type(saved.rom).__name__.lower()
        row = ModelRow(method, saved.scheme, saved.dt, hyper=saved.rom.sample.method)
        outcomes = [rows.judge(row, saved.rom, full)]
    else:
        settings = {"weights": problem.weights, "split_axis": case.split_axis}
        basis = pod(runs, ranks, energy=None if ranks else _ENERGY, center=case.center, **settings)
        every_step = case.integrated and not options.snapshots
        reference = _at_every_step(problem) if every_step else lambda dt: full
        outcomes = _compare(table, problem, basis, runs, reference)
        saved = outcomes[-1].rom
    save(folder / "model.npz", saved)  # First, so that a plot that fails does not lose it.
    seconds = _full_seconds(problem, full)
    summary = report.CaseSummary(name, case, judged_on, seconds, outcomes)
    report.print_table(summary)
    report.write_results(folder, summary)
    figures.draw(folder, case, problem, full, outcomes)
    if options.tol:
        figures.draw_estimates(folder, problem, saved)
    print(f"Plots, results.json and the last row's model.npz are in {folder.resolve()}")
    return int(any(outcome.failure for outcome in outcomes) or not getattr(saved, "ok", True))


def _data(
    case: Case, problem: Problem, options: argparse.Namespace, runs: list[Solution] | None
) -> tuple[list[Solution], Solution, str]:
    """The training runs, unless they are given, the run to judge on, and what to call that one."""
    if options.snapshots:
        run = _from_files(problem, options)
        return [run], run, "the snapshots given, which are training data"
    tests = [] if case.reconstructs or problem.test_args is None else list(problem.test_args)
    args = tests[0] if tests else default_args(problem)
    chosen = problem.candidate_args[: None if problem.bounds is None else _RUNS_BETWEEN_BOUNDS]
    runs = runs or [case.training_run(problem, each) for each in chosen]
    seen = any(eqx.tree_equal(as_args(args), run.args) for run in runs)
    where = "" if args is None else f" at args = {args}"
    kind = "the training trajectory" if seen else "a held-out trajectory"
    return runs, case.full_run(problem, args), kind + where


def _from_files(problem: Problem, options: argparse.Namespace) -> Solution:
    files, layout = options.snapshots, Layout.of(as_state(default_state(problem), "y0"))
    ys = read_files(files, options)
    if (
        len(ys) != np.size(problem.ts)
        or ys.shape[1:] not in (*layout.shapes, (layout.size,))
        or (ys[0].size != layout.size)
    ):
        raise ValueError(
            f"{files[0]} gives {len(ys)} snapshots of shape {ys.shape[1:]}, but the problem has "
            f"{np.size(problem.ts)} times and a state of shape {layout}. Check ts and --time-axis."
        )
    return Solution(problem.ts, layout.unflatten(ys.reshape(len(ys), -1)), problem.args)


def _share(rank: int | None, problem: Problem, case: Case) -> list[int] | None:
    """Share K among the blocks as evenly as it goes."""
    blocks = Layout.of(default_state(problem)).split_by(case.split_axis, "split_axis").block_count
    if rank is not None and rank < blocks:
        raise ValueError(f"--rank must be at least {blocks}, one for each variable, not {rank}.")
    return None if rank is None else [rank // blocks + (i < rank % blocks) for i in range(blocks)]


def _reduce(
    problem: Problem, runs: list[Solution] | None, options: argparse.Namespace
) -> Reduction:
    fixed = {name: getattr(options, name) for name in ("tol", "budget", "rank", "tau", "dt")}
    fixed |= {"projection": METHODS.get(options.method), "scheme": SCHEMES.get(options.scheme)}
    return reduce(problem, runs, **fixed)


def _at_every_step(problem: Problem) -> Callable[[float], Solution]:
    """The full run, saved at each of a reduced model's steps."""
    start, end = np.asarray(problem.ts)[[0, -1]]
    return functools.cache(
        lambda dt: problem.solve(ts=np.append(np.arange(start, end - dt * 1e-6, dt), end))
    )


def _compare(
    table: list[ModelRow],
    problem: Problem,
    basis: Basis,
    runs: list[Solution],
    reference: Callable[[float], Solution],
) -> list[RowOutcome]:
    """`reference(dt)` is the full run that a model with that step is judged on."""
    outcomes, plain = [], [row for row in table if row.tune is None]
    # The bar counts rows, as one inside a solve would keep that out of the compile cache.
    with progress_bar("reduced models") as show:
        for number, row in enumerate(plain):
            show(number / len(plain), row.name)
            outcomes.append(
                rows.judge(row, rows.build(row, problem, basis, runs), reference(row.dt))
            )
        show(1.0)
    for row in table[len(plain) :]:
        tuning = rows.tune_row(row, outcomes[-1].rom, runs)
        outcomes.append(rows.judge(row, tuning.rom, reference(row.dt), tuning))
    return outcomes


def _full_seconds(problem: Problem, full: Solution) -> float:
    # One that came from a file or the cache may be long.
    if "order" not in full.stats or "run_seconds" in full.stats:
        solver = FullSolver.of(problem.rhs, full, problem.dt, problem.scheme)
        return solver.seconds_for(full, limit=3.0)[0]
    return timed(dataclasses.replace(problem, args=full.args).solve)[1].run
