"""`reduce(tol=1e-2)` on the jobs that a spline cannot do, at inputs that it never saw."""

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.sparse.linalg

import jaxrom
from benchmarks.models import jobs
from benchmarks.speed.user_models import TOL, worst_error
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race

Result = tuple[list[Any], list[Target]]


def relative_error(found: Any, exact: Any) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0)))


def result(name: str, best: Any, errors: list[float], timed: Any, runs: int, goal: float) -> Result:
    print(f"{name}: {best}", flush=True)
    (full, reduced), median = timed.values(), float(np.median(errors))
    kind = f"{best.rom.sample.method}, K = {best.rom.space.rank}"
    row = [name, kind, str(runs), median, max(errors), full.seconds / reduced.seconds]
    return [*row, 1e3 * reduced.seconds, best.offline_seconds], [
        Target(f"{name}: median error", median, 1.5 * TOL, "", at_most=True),
        Target(f"{name}: worst error", max(errors), 3 * TOL, "", at_most=True),
        Target.speedup(f"{name}: speed-up", full.seconds, reduced, goal),
    ]


def chip(judge: Any = "outputs") -> Result:
    """The error is the worst output's, and both sides give the outputs."""
    problem, ts = jobs.chip(), np.linspace(0, 60, 601)
    runs = [problem.solve(args=args) for args in problem.train_args]
    best = jaxrom.reduce(problem, runs, TOL, judge=judge, progress=False)

    def outputs(t: Any, y: Any, args: Any) -> dict[str, Any]:
        return {name: output(t, y, args) for name, output in problem.outputs.items()}

    def full(args: Any) -> Any:
        return problem.solve(ts=ts, args=args, save=outputs).ys

    def reduced(args: Any) -> Any:
        return best.outputs(problem.y0, ts, args=args)

    each = [jax.tree.map(relative_error, reduced(args), full(args)) for args in problem.test_args]
    first = problem.test_args[0]
    timed = race({"full": lambda: full(first), "reduced": lambda: reduced(first)}, rounds=3)
    errors = [max(own.values()) for own in each]
    return result(f"chip, by its {judge}", best, errors, timed, len(runs), 250)


def from_bounds(name: str, goal: float, most_runs: int, seconds: float) -> Result:
    """The offline time includes the full runs."""
    problem = getattr(jobs, name)()
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, JAXROM_CACHE=empty):
        best = jaxrom.reduce(problem, tol=TOL, progress=False)

    def reduced(args: Any) -> Any:
        return best.solve(problem.y0, problem.ts, args=args).ys

    tests = problem.test_args
    errors = [worst_error(best.rom.basis.decode(reduced(x)), problem.solve(args=x)) for x in tests]
    works = {"full": lambda: problem.solve(args=tests[0]), "reduced": lambda: reduced(tests[0])}
    row, targets = result(name, best, errors, race(works, rounds=3), len(best.runs), goal)
    return row, targets + offline_targets(name, best, most_runs, seconds)


def offline_targets(name: str, best: Any, most_runs: int, seconds: float) -> list[Target]:
    return [
        Target(f"{name}: full runs", len(best.runs), most_runs, "", at_most=True),
        Target(f"{name}: offline, s", best.offline_seconds, seconds, "", at_most=True),
    ]


def scipy_newton(problem: jaxrom.SteadyProblem) -> Callable[[Any], np.ndarray]:
    """Newton's method with `spsolve`. Five compiled tangents give the five-point Jacobian."""
    shape = problem.y0.shape
    i, j = np.indices(shape)
    colours = ((i + 2 * j) % 5).ravel()
    band = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=shape)
    pattern = scipy.sparse.kronsum(band, band).tocoo()

    @jax.jit
    def linearized(y: Any, args: Any) -> Any:
        value, tangent = jax.linearize(lambda y: problem.rhs(0, y.reshape(shape), args).ravel(), y)
        sums = jax.vmap(tangent)(1.0 * (colours == np.arange(5)[:, None]))
        return value, sums[colours[pattern.col], pattern.row]

    def solve(args: Any) -> np.ndarray:
        y = np.ravel(problem.y0)
        value, entries = linearized(y, args)
        first = np.linalg.norm(value)
        while np.linalg.norm(value) > 1e-9 * first:
            matrix = scipy.sparse.csc_array((entries, (pattern.row, pattern.col)))
            y = y - scipy.sparse.linalg.spsolve(matrix, np.asarray(value))
            value, entries = linearized(y, args)
        return y.reshape(shape)

    return solve


def steady(name: str, goal: float) -> Result:
    """An error is relative to the spread of the test states about their mean."""
    problem = getattr(jobs, name)()
    best, newton = jaxrom.reduce(problem, tol=TOL, progress=False), scipy_newton(problem)
    first, exact = problem.test_args[0], np.array(list(map(newton, problem.test_args)))
    found = best.rom.basis.decode(best.steady(args=problem.test_args).y)
    errors = np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact.std(axis=0))
    works = {
        "full": lambda: problem.solve(args=first).y,
        "reduced": lambda: best.steady(args=first).y,
    }
    timed = race(works | {"SciPy": lambda: newton(first)}, rounds=3)
    theirs, ours = timed.pop("SciPy"), timed["full"]
    row, targets = result(name, best, errors.tolist(), timed, len(best.runs), goal)
    gap, note = abs(ours.value / theirs.value - 1).max(), f"{ours.seconds:.3g} s"
    return row, [
        *targets,
        *offline_targets(name, best, 50, 90),
        Target(
            f"{name}: full solve off SciPy's",
            gap,
            1e-6,
            f"max {ours.value.max():.6g}",
            at_most=True,
        ),
        Target(
            f"{name}: its time over SciPy's", ours.seconds / theirs.seconds, 3, note, at_most=True
        ),
    ]


JOBS = {
    "chip": chip,
    "chip_state": lambda: chip("state"),
    "block": lambda: from_bounds("block", 200, 30, 150),
    "steady_block": lambda: steady("steady_block", 50),
    "steady_plate": lambda: steady("steady_plate", 100),
    "thermistor": lambda: from_bounds("thermistor", 100, 30, 150),
}


def measure(names: Sequence[str] = tuple(JOBS)) -> list[Target]:
    rows, targets = zip(*(JOBS[name]() for name in names), strict=True)
    headers = ["Job", "Reduced model", "Full runs", "Median error", "Worst", "Speed-up"]
    print_table("", [*headers, "Solve, ms", "Offline, s"], list(rows))
    return [target for own in targets for target in own]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    print_targets(measure(parse_arguments(parser).jobs))
