"""`reduce(tol=1e-2)` from a package's step and from data alone, at parameters that it never saw."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxrom
from benchmarks.models import ZOO, steppers
from benchmarks.speed.user_models import TOL, spline_error, worst_error
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race

# The speed-up that each must reach over the full model.
STEPPERS = {"burgers_family": 500, "cfd_turbulence": 300, "dinosaur_jet": 500, "jaxley_neuron": 20}
DATA_ALONE = {"vortex": 1000, "fem_heat": 1000, "flame": 300}
GOALS, SECONDS = STEPPERS | DATA_ALONE, 120

Runs = list[jaxrom.Solution]


def set_up(name: str) -> tuple[Any, Callable[[Any], Any], Runs, Runs]:
    """What `reduce` is given, a full run as its users make it, the training runs and the tests."""
    if name in DATA_ALONE:
        model = ZOO[name]()
        return None, model.solve, list(map(model.solve, model.train)), [model.solve(model.test)]
    own = getattr(steppers, name)()
    run = jax.jit(own.run)
    runs, tests = (
        [jaxrom.Solution(own.ts, run(x), x) for x in xs] for xs in (own.train, own.tests)
    )
    return jaxrom.Stepper(own.step, own.dt), run, runs, tests


def judge(name: str) -> tuple[list[Any], list[Target]]:
    given, run_full, runs, tests = set_up(name)
    best = jaxrom.reduce(given, runs, tol=TOL, progress=False)
    print(f"{name}: {best}", flush=True)
    ts, starts = np.asarray(runs[0].ts), [jax.tree.map(lambda y: y[0], x.ys) for x in tests]
    errors = [
        worst_error(best.rom.basis.decode(best.solve(y0, ts, args=test.args).ys), test)
        for y0, test in zip(starts, tests, strict=True)
    ]
    args = tests[0].args
    inside = jax.jit(lambda args: best.solve(starts[0], ts, args=args, throw=False).ys)
    full, bare, jitted = race(
        {
            "full": lambda: run_full(args),
            "bare": lambda: best.solve(starts[0], ts, args=args).ys,
            "in jit": lambda: inside(args),
        },
        rounds=3,
    ).values()
    features = "+".join(type(x).__name__ for x in best.rom.sample.feature_map.features[1:])
    median, spline = float(np.median(errors)), np.median([spline_error(runs, x) for x in tests])
    row = [name, f"{features} {best.rom.form}, K = {best.rom.basis.rank}", median, max(errors)]
    row += [spline, full.seconds / bare.seconds, full.seconds / jitted.seconds, 1e3 * bare.seconds]
    return [*row, best.offline_seconds], [
        Target(f"learned, {name}: median error", median, 1.5 * TOL, "", at_most=True),
        Target(f"learned, {name}: worst error", max(errors), 3 * TOL, "", at_most=True),
        Target.speedup(f"learned, {name}: speed-up", full.seconds, bare, GOALS[name]),
        Target(f"learned, {name}: offline, s", best.offline_seconds, SECONDS, "", at_most=True),
    ]


def measure(names: Sequence[str] = tuple(GOALS)) -> list[Target]:
    rows, targets = zip(*map(judge, names), strict=True)
    headers = ["Model", "Learned", "Median error", "Worst", "Spline", "Speed-up", "In jit"]
    print_table("", [*headers, "Solve, ms", "Offline, s"], list(rows))
    return [target for own in targets for target in own]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=GOALS, default=list(GOALS))
    print_targets(measure(parse_arguments(parser).models))
