"""How near training brings a lean model to its projection error, at a held-out parameter.

K is the least rank that holds each training run within 1 %, and 1.5 K rows are sampled. Errors are
those of the worst variable, and the basis weights the variables alike, as that of `reduce` does.
"""

import argparse
import time
from typing import Any

import jax
import jax.flatten_util
import numpy as np

import jaxrom
from benchmarks.speed.user_models import find_model, worst_error
from benchmarks.timing import parse_arguments, print_table
from jaxrom.core.variables import Variables
from jaxrom.validation.scales import Scales, balancing_weights

# RK4 steps between two saved times.
STEPS_PER_SAVE = {"flame": 3, "fitzhugh": 3, "brusselator": 1}
METHODS = ("gappy", "regression", "folded")


def projection_error(basis: jaxrom.Basis, run: jaxrom.Solution) -> float:
    return worst_error(basis.decode(basis.encode(run.ys)), run)


def least_basis(rhs: Any, runs: list[jaxrom.Solution]) -> jaxrom.Basis:
    state = jax.tree.map(lambda leaf: leaf[0], runs[0].ys)
    variables = Variables.of(state)
    weights = balancing_weights([Scales.of(rhs, run, variables) for run in runs], variables)
    large = jaxrom.pod(
        runs, rank=30, center=True, weights=jax.flatten_util.ravel_pytree(state)[1](weights)
    )
    bases = map(large.truncate, range(1, large.rank))
    return next(x for x in bases if all(projection_error(x, run) < 0.01 for run in runs))


def rows_for(name: str, methods: list[str]) -> list[list[Any]]:
    model = find_model(name)
    runs, held_out = list(map(model.solve, model.train)), model.solve(model.test)
    basis = least_basis(model.rhs, runs)
    floor, size = projection_error(basis, held_out), int(1.5 * basis.rank)
    steps: dict[str, Any] = {
        "dt": np.diff(model.ts).mean() / STEPS_PER_SAVE[name],
        "scheme": jaxrom.RK4(),
    }

    def error(rom: Any) -> float:
        a0 = basis.encode(model.initial(model.test))
        run = jaxrom.solve(rom, a0, model.ts, args=model.test, throw=False, **steps)
        return worst_error(basis.decode(run.ys), held_out)

    rows = []
    for method in methods:
        galerkin = jaxrom.Galerkin(model.rhs, basis)
        rom = jaxrom.hyperreduce(galerkin, runs, method=method, rank=size, oversampling=1)
        started = time.perf_counter()
        trained = jaxrom.tune(rom, runs, where="all", progress=False, **steps).rom
        seconds, after = time.perf_counter() - started, error(trained)
        percentages = 100 * np.array([floor, error(rom), after])
        rows.append(
            [name, basis.rank, method, len(rom.sample.rows), *percentages, after / floor, seconds]
        )
        print(f"{name}, {method}: {after:.2%}", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=STEPS_PER_SAVE, default=STEPS_PER_SAVE)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parse_arguments(parser)
    rows = [row for name in options.models for row in rows_for(name, options.methods)]
    headers = ["Model", "K", "Method", "Rows", "Projection, %", "Untrained, %", "Trained, %"]
    print_table("Held-out errors", [*headers, "Over projection", "Seconds"], rows)


if __name__ == "__main__":
    main()
