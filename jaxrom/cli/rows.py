"""Which reduced models `jaxrom run` compares, and how each is built and judged."""

import argparse
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.analysis import error_history, fluctuation_error, integrated_error
from jaxrom.basis import Basis
from jaxrom.cli.cases import METHODS, SCHEMES, Case, ModelRow
from jaxrom.core.solution import Solution, spread
from jaxrom.core.trees import index_leaves
from jaxrom.dynamics import as_full_model
from jaxrom.hyper.hyperreduce import hyperreduce, methods_for
from jaxrom.integrate import Euler, ImplicitEuler, solve
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.failure import explain
from jaxrom.integrate.solve import choose_scheme
from jaxrom.problems.problem import Problem
from jaxrom.projection import Service
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.runtime.timing import Timing, timed
from jaxrom.tuning import TuneResult, estimate_tau, tune
from jaxrom.tuning.objective import with_tau

_RUNS_TUNED_ON = 6


@dataclasses.dataclass(frozen=True)
class RowOutcome:
    row: ModelRow
    rom: Any
    solution: Solution
    timing: Timing
    history: Float[Array, " times"]
    error: float
    fluctuation: float
    tuning: TuneResult | None

    @property
    def failure(self) -> str | None:
        solution = self.solution
        return None if solution.ok else explain(solution.status, solution.stats["t_reached"])

    @property
    def tau(self) -> Any:
        return np.asarray(self.rom.tau).tolist() if self.rom.has_tau() else None


def choose_rows(case: Case, problem: Problem, options: argparse.Namespace) -> list[ModelRow]:
    flags = ("method", "scheme", "tau", "dt", "hyper", "tune")
    if case.table and all(getattr(options, flag) is None for flag in flags):
        return list(case.table)
    for flag in ("tau", "tune"):
        if getattr(options, flag) is not None and options.method and not _has_tau(options.method):
            raise ValueError(f"--{flag} is for APG's τ; {options.method} has none. Drop it.")
    scheme = SCHEMES.get(options.scheme, problem.scheme)
    if as_full_model(problem.rhs).dt is None:
        scheme = choose_scheme(problem.rhs, scheme)
    else:  # It is the reduced models' scheme, and a stepper's rate is a difference over its step.
        scheme = scheme or Euler()
    methods = [options.method] if options.method else _suitable(options, scheme)
    if not any(_can_use(method, scheme) for method in methods):
        if options.scheme:
            raise ValueError(
                f"LSPG with {options.scheme} would be Galerkin. Take an implicit --scheme."
            )
        scheme = ImplicitEuler()
    if options.hyper and options.hyper not in (allowed := methods_for(METHODS[methods[0]])):
        raise ValueError(f"{methods[0]} takes --hyper {' or '.join(allowed)}, not {options.hyper}.")
    tau, dt = case.tau if options.tau is None else options.tau, options.dt or case.dt or problem.dt
    rows = [ModelRow(m, scheme, dt, tau if _has_tau(m) else None, options.hyper) for m in methods]
    return rows + [dataclasses.replace(rows[-1], tune=options.tune)] * bool(options.tune)


def _suitable(options: argparse.Namespace, scheme: Any) -> list[str]:
    if options.tau is not None or options.tune:
        return list(filter(_has_tau, METHODS))
    methods = list(METHODS)
    if options.hyper:
        methods = [name for name in methods if options.hyper in methods_for(METHODS[name])]
    return [name for name in methods if _can_use(name, scheme)] or methods


def _has_tau(method: str) -> bool:
    return METHODS[method].has_tau()


def _can_use(method: str, scheme: Any) -> bool:
    return Service.RESIDUAL not in METHODS[method].needs or as_scheme(scheme).has_residual


def build(row: ModelRow, problem: Problem, basis: Basis, runs: list[Solution]) -> Any:
    settings: Any = {"dt": row.dt, "scheme": row.scheme}
    own = {}
    if _has_tau(row.method):
        tau = estimate_tau(problem.rhs, basis, runs, **settings) if row.tau is None else row.tau
        own = {"tau": tau}
    rom = METHODS[row.method].suited_to(problem.rhs, basis, ReferenceSnapshot.of(runs), **own)
    if row.hyper is None:
        return rom
    return hyperreduce(rom, runs, method=row.hyper, cells=problem.cells, **settings)


def tune_row(row: ModelRow, rom: Any, runs: list[Solution]) -> TuneResult:
    """A τ for each mode starts from the best scalar."""
    data, settings = spread(runs, _RUNS_TUNED_ON), {"dt": row.dt, "scheme": row.scheme}
    result = tune(rom, data, **settings)
    if row.tune == "scalar":
        return result
    return tune(with_tau(rom, jnp.full(rom.basis.rank, result.rom.tau)), data, **settings)


def judge(row: ModelRow, rom: Any, full: Solution, tuning: TuneResult | None = None) -> RowOutcome:
    basis, a0 = rom.basis, rom.basis.encode(index_leaves(full.ys, 0))
    settings: Any = {"dt": row.dt, "scheme": row.scheme, "args": full.args, "throw": False}
    reduced, timing = timed(lambda: solve(rom, a0, full.ts, **settings))
    if timing.run < 0.5:  # A first call's set-up would hide so short a run.
        timing = timing._replace(run=timed(lambda: solve(rom, a0, full.ts, **settings))[1].run)
    return RowOutcome(
        row,
        rom,
        reduced,
        timing,
        history=error_history(basis, reduced, full),
        error=float(integrated_error(basis, reduced, full)),
        fluctuation=float(fluctuation_error(basis, reduced, full)),
        tuning=tuning,
    )
