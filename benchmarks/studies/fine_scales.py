"""What τ on the fine scales gains on a held-out run, in one centred basis, at the model's own step.

The best scalar τ is chosen on that run itself, which favours it.
"""

import argparse
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxrom
from benchmarks import models
from benchmarks.models.viscous_burgers import viscous_burgers
from benchmarks.timing import parse_arguments, print_table
from jaxrom.core.trees import index_leaves
from jaxrom.validation.scales import flat_snapshots

CASES = {
    "viscous_burgers": (viscous_burgers, 16),
    "vortex": (functools.partial(models.vortex, 64), 10),
    "shock2d": (functools.partial(models.shock2d, 48), 24),
    "fitzhugh": (functools.partial(models.fitzhugh, 128), 5),
    "wave": (functools.partial(models.wave, 40), 20),
}


class Errors(NamedTuple):
    projection: float
    galerkin: float
    scalar: float
    fine: float
    reconstructed: float
    larger_galerkin: float


def error_of_states(ys: Any, full: jaxrom.Solution) -> float:
    """The fluctuation error of whole states, unweighted; inf if they have blown up."""
    found = np.hstack([np.reshape(leaf, (len(full.ts), -1)) for leaf in jax.tree.leaves(ys)])
    exact = flat_snapshots(full)
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0))
    return float(error) if np.isfinite(error) else np.inf


def errors_at(model: Any, rule: Any, fine: jaxrom.APG, larger: jaxrom.Basis, args: Any) -> Errors:
    """The best scalar τ is sought near the `rule`'s."""
    test, basis = model.solve(args), fine.basis
    step = {"dt": model.dt, "scheme": model.scheme}

    def path(rom: Any) -> jax.Array:
        a0 = rom.basis.encode(index_leaves(test.ys, 0))
        return jaxrom.solve(rom, a0, test.ts, args=test.args, throw=False, **step).ys

    def error(rom: Any) -> float:
        return error_of_states(rom.basis.decode(path(rom)), test)

    def scalar_error(log_tau: float) -> float:
        return min(error(jaxrom.APG(model.rhs, basis, np.exp(log_tau))), 1e3)

    grid = np.log(rule * 2.0 ** np.arange(-6, 7))
    errors = list(map(scalar_error, grid))
    near = grid[np.argmin(errors)] + np.log([0.5, 2])
    refined = scipy.optimize.minimize_scalar(scalar_error, bounds=near, options={"xatol": 0.05})
    return Errors(
        error_of_states(basis.decode(basis.encode(test.ys)), test),
        error(jaxrom.Galerkin(model.rhs, basis)),
        min(refined.fun, *errors),
        error(fine),
        error_of_states(fine.reconstruct(test.ts, path(fine), test.args), test),
        error(jaxrom.Galerkin(model.rhs, larger)),
    )


def rows(name: str, draws: int) -> tuple[list[Any], list[Any]]:
    """At the model's test parameter, and at random ones in the box of its training runs."""
    make, rank = CASES[name]
    model = make()
    runs = [model.solve(args) for args in model.train]
    larger = jaxrom.pod(runs, round(1.5 * rank), center=True)
    galerkin, started = jaxrom.Galerkin(model.rhs, larger.truncate(rank)), time.perf_counter()
    fine = jaxrom.tuning.fit_fine_scales(galerkin, runs, dt=model.dt, scheme=model.scheme)
    seconds = time.perf_counter() - started

    rule = jaxrom.estimate_tau(model.rhs, fine.basis, runs)
    train, rng = np.array(model.train), np.random.default_rng(1)
    drawn = rng.uniform(train.min(axis=0), train.max(axis=0), (draws, *train.shape[1:])).tolist()
    points = [model.test, *map(type(model.test), drawn)]
    at_test, *others = (errors_at(model, rule, fine, larger, args) for args in points)
    ratios = [x.fine / x.scalar for x in others], [x.reconstructed / x.projection for x in others]
    return (
        [name, rank, *(100 * x for x in at_test), repr(fine.tau), seconds],
        [name, *(", ".join(f"{x:.2f}" for x in each) for each in ratios)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--draws", type=int, default=6)
    options = parse_arguments(parser)
    at_test, drawn = zip(*(rows(name, options.draws) for name in options.models), strict=True)
    errors = ["Projection", "Galerkin", "Best scalar", "T", "Reconstructed", "Galerkin, 1.5 K"]
    print_table("Fluctuation error, %", ["Model", "K", *errors, "T", "Fit, s"], list(at_test))
    ratios = ["T over the best scalar", "Reconstructed over the projection"]
    print_table("At random parameters", ["Model", *ratios], list(drawn))


if __name__ == "__main__":
    main()
