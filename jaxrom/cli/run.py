"""`jaxrom run`: the full model, its POD, and a table of reduced models."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom._timing import timed
from jaxrom._trees import take
from jaxrom.analysis import error_history, fluctuation_error, integrated_error
from jaxrom.basis import Basis, pod
from jaxrom.basis.layout import Layout
from jaxrom.cli import report
from jaxrom.cli.cases import CASES, METHODS, SCHEMES, Case, Row
from jaxrom.cli.report import Outcome
from jaxrom.integrate import solve
from jaxrom.integrate.implicit import AbstractImplicitScheme
from jaxrom.problems.problem import Problem
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.solution import Solution


def run(options: argparse.Namespace) -> int:
    case = CASES[options.problem]
    problem = case.problem()
    rows, rank = _rows(case, problem, options), options.rank or case.rank
    ranks = _share(rank, Layout.of(problem.y0).split_by(case.split_axis, "split_axis"))
    folder = options.out or Path("results") / options.problem
    folder.mkdir(parents=True, exist_ok=True)

    full = problem.solve(progress="full model")
    _, full_timing = timed(problem.solve)
    snapshots = take(full.ys, case.snapshots)
    basis = pod(snapshots, ranks, weights=problem.weights, split_axis=case.split_axis)

    @functools.cache
    def reference(dt: float) -> Solution:
        start, end = np.asarray(problem.ts)[[0, -1]]
        return problem.solve(ts=np.append(np.arange(start, end - dt * 1e-6, dt), end))

    published = case.table if basis.rank == case.rank else {}
    outcomes = [
        _try_row(row, problem, basis, reference(row.dt), published.get(row)) for row in rows
    ]
    report.print_table(options.problem, basis, full_timing, outcomes)
    report.write_results(folder, options.problem, basis, full_timing, outcomes)
    report.draw(folder, case, basis, full, outcomes)
    print(f"Plots and results.json are in {folder.resolve()}")
    return int(any(outcome.failure for outcome in outcomes))


def _rows(case: Case, problem: Problem, options: argparse.Namespace) -> list[Row]:
    if all(getattr(options, flag) is None for flag in ("method", "scheme", "tau", "dt")):
        return list(case.table)
    if options.tau is not None and options.method not in (None, "apg"):
        raise ValueError(f"--tau is APG's memory length; {options.method} has none. Drop it.")
    scheme = SCHEMES.get(options.scheme, problem.scheme)
    implicit = isinstance(scheme, AbstractImplicitScheme)
    if options.method == "lspg" and not implicit:
        if options.scheme:
            raise ValueError(
                f"LSPG with {options.scheme} would be Galerkin. Take an implicit --scheme."
            )
        scheme = next(row.scheme for row in case.table if row.method == "lspg")
    suitable = ["apg"] if options.tau is not None else list(METHODS)[: 3 if implicit else 2]
    tau = case.tau if options.tau is None else options.tau
    return [
        Row(method, scheme, options.dt or problem.dt, tau if method == "apg" else None)
        for method in ([options.method] if options.method else suitable)
    ]


def _share(rank: int, layout: Layout) -> list[int]:
    """Share K among the blocks as evenly as it goes."""
    blocks = len(layout.block_rows())
    if rank < blocks:
        raise ValueError(f"--rank must be at least {blocks}, one for each variable, not {rank}.")
    return [rank // blocks + (index < rank % blocks) for index in range(blocks)]


def _build(row: Row, problem: Problem, basis: Basis) -> Any:
    if row.method == "apg":
        return APG(problem.rhs, basis, row.tau)
    return (LSPG if row.method == "lspg" else Galerkin)(problem.rhs, basis)


def _try_row(
    row: Row, problem: Problem, basis: Basis, full: Solution, published: float | None
) -> Outcome:
    rom, a0 = _build(row, problem, basis), basis.encode(problem.y0)
    settings = {"dt": row.dt, "scheme": row.scheme, "args": full.args, "throw": False}
    reduced, timing = timed(lambda: solve(rom, a0, full.ts, progress=row.label, **settings))
    return Outcome(
        row,
        reduced,
        timing,
        history=error_history(basis, reduced, full),
        error=float(integrated_error(basis, reduced, full)),
        fluctuation=float(fluctuation_error(basis, reduced, full)),
        published=published,
    )
