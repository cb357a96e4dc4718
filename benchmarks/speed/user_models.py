"""`reduce(tol=1e-2)` with no other setting on users' models, at a parameter that it never saw.

The full model is timed twice: as its file sets it, and by the cheapest scheme and step that meet
the same tolerance. The baseline for the error is a spline through the runs, which needs no model.
"""

import argparse
import functools
import importlib
import math
import warnings
from typing import Any

import jax
import numpy as np

import jaxrom
from benchmarks import models
from benchmarks.models import outside
from benchmarks.models.model import Model
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race
from jaxrom.core.variables import Variables
from jaxrom.learning.parameters import ParameterMap
from jaxrom.runtime.timing import timed
from jaxrom.validation.interpolation import spline_through
from jaxrom.validation.scales import flat_snapshots

TOL = 1e-2
# The speed-up that each must reach over the model as its file sets it.
GOALS = {"vortex": 4000, "fem_heat": 20_000, "flame": 700, "fitzhugh": 2500, "wave": 500}
GOALS |= {"shock2d": 60, "sod": 0, "rewienski": 0, "brusselator": 100, "plume": 100, "wall": 1}
GOALS |= {"exponax_burgers": 100, "skfem_fisher": 100, "cavity": 20}
# The seconds that `reduce` may take, where they are not 60.
SECONDS = {"rewienski": 30, "cavity": 90}
SCHEMES = jaxrom.Euler(), jaxrom.SSPRK3(), jaxrom.RK4(), jaxrom.BDF2(rtol=1e-4)


def find_model(name: str) -> Model:
    if callable(maker := getattr(models, name, None) or getattr(outside, name, None)):
        return maker()
    own = importlib.import_module(f"benchmarks.models.{name}").problem
    return Model(own.rhs, own.y0, own.ts, own.dt, own.train_args, own.test_args[0], own.scheme)


def worst_error(ys: Any, full: jaxrom.Solution) -> float:
    """The worst variable's fluctuation error, from the decoded states."""
    variables = Variables.of(jax.tree.map(lambda leaf: leaf[0], full.ys))
    found, exact = flat_snapshots(jaxrom.Solution(full.ts, ys)), flat_snapshots(full)
    with np.errstate(over="ignore", invalid="ignore"):
        miss, spread = (
            variables.sums(np.sum(abs(x) ** 2, 0)) for x in (found - exact, exact - exact.mean(0))
        )
    return float(np.nan_to_num(np.sqrt(miss / spread).max(), nan=np.inf))


def spline_error(runs: list[jaxrom.Solution], full: jaxrom.Solution) -> float:
    """That of a cubic spline through the runs, over their parameters, at each saved time."""
    parameters = ParameterMap.of([run.args for run in runs])
    points = np.array([parameters(run.args) for run in runs])
    shares = spline_through(points, np.eye(len(runs)))(np.asarray(parameters(full.args)))
    ys = jax.tree.map(lambda *each: np.tensordot(shares, each, 1), *(run.ys for run in runs))
    return worst_error(ys, full)


def cheapest_full_run(model: Model, full: jaxrom.Solution, seconds: float) -> tuple[float, str]:
    """Each scheme's largest step that meets TOL, to within a factor of 1.3."""
    best, span = (seconds, "as set"), float(model.ts[-1] - model.ts[0])
    y0 = model.initial(model.test)
    run = functools.partial(jaxrom.solve, model.rhs, y0, model.ts, args=model.test, throw=False)
    for scheme in SCHEMES:
        steps = 16
        while steps < 4 * span / model.dt:
            # The first few steps show whether a whole run could win.
            brief = functools.partial(
                jaxrom.solve, model.rhs, y0, model.ts[0] + span / steps * np.array([0, 4])
            )
            options = {"dt": span / steps, "scheme": scheme}
            if not scheme.explicit:
                pace = timed(functools.partial(brief, args=model.test, throw=False, **options))[1]
                if pace.run * steps / 4 > 3 * best[0]:
                    break
            solution, timing = timed(functools.partial(run, **options))
            if solution.ok and timing.run > 1.5 * best[0]:
                break
            if solution.ok and worst_error(solution.ys, full) <= TOL:
                again = timed(functools.partial(run, **options))[1].run
                best = min(
                    best, (min(timing.run, again), f"{type(scheme).__name__}, {steps} steps")
                )
                break
            steps = math.ceil(1.3 * steps)
    return best


def judge(name: str) -> tuple[list[Any], list[Target]]:
    model = find_model(name)
    runs = list(map(model.solve, model.train))
    with warnings.catch_warnings(action="ignore", category=jaxrom.warnings.ToleranceWarning):
        best = jaxrom.reduce(model.rhs, runs, tol=TOL, progress=False)
    print(f"{name}: {best}", flush=True)
    rom, y0, size = best.rom, model.initial(model.test), best.rom.basis.layout.size
    allowed = SECONDS.get(name, 60)
    offline = Target(f"reduce, {name}: offline, s", best.offline_seconds, allowed, "", at_most=True)
    if best.cause == "basis":
        return [name, str(size), f"no: {best.cause}", *[""] * 7, best.offline_seconds], [offline]
    full, reduced = race(
        {
            "full": lambda: model.solve(model.test),
            "reduced": lambda: best.solve(y0, model.ts, args=model.test),
        },
        rounds=3,
    ).values()
    error = worst_error(rom.basis.decode(reduced.value.ys), full.value)
    cheapest, how = cheapest_full_run(model, full.value, full.seconds)
    kind = f"{rom.sample.method}, K = {rom.space.rank}, {type(best.scheme).__name__}"
    kind += "" if best.ok else f"; no: {best.cause}"
    speedups = [x / reduced.seconds for x in (full.seconds, cheapest)]
    errors, milliseconds = (error, spline_error(runs, full.value)), 1e3 * reduced.seconds
    return [name, str(size), kind, *errors, *speedups, how, milliseconds, best.offline_seconds], [
        Target(f"reduce, {name}: error", error, 1.5 * TOL, "", at_most=True),
        Target.speedup(f"reduce, {name}: speed-up", full.seconds, reduced, GOALS[name]),
        offline,
    ]


def measure(names: Any = GOALS) -> list[Target]:
    rows, targets = zip(*map(judge, names), strict=True)
    headers = ["Model", "N", "Reduced model", "Error", "Spline", "Over as set", "Over cheapest"]
    print_table("", [*headers, "Cheapest", "Solve, ms", "Offline, s"], list(rows))
    return [target for own in targets for target in own]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=GOALS, default=GOALS)
    print_targets(measure(parse_arguments(parser).models))
