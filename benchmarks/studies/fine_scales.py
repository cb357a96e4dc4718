"""What τ on the fine scales gains on a held-out run, in one centred basis, at the model's own step.

The best scalar τ is chosen on that run itself, which favours it.
"""

import argparse
import functools
import time
from typing import Any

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


def error_of_states(ys: Any, full: jaxrom.Solution) -> float:
    """The fluctuation error of whole states, unweighted; inf if they have blown up."""
    found = np.hstack([np.reshape(leaf, (len(full.ts), -1)) for leaf in jax.tree.leaves(ys)])
    exact = flat_snapshots(full)
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0))
    return float(error) if np.isfinite(error) else np.inf


def row(name: str) -> list[Any]:
    make, rank = CASES[name]
    model = make()
    runs, test = [model.solve(args) for args in model.train], model.solve(model.test)
    larger = jaxrom.pod(runs, round(1.5 * rank), center=True)
    basis, step = larger.truncate(rank), {"dt": model.dt, "scheme": model.scheme}

    def path(rom: Any) -> jax.Array:
        a0 = rom.basis.encode(index_leaves(test.ys, 0))
        return jaxrom.solve(rom, a0, test.ts, args=test.args, throw=False, **step).ys

    def error(rom: Any) -> float:
        return error_of_states(rom.basis.decode(path(rom)), test)

    def scalar_error(log_tau: float) -> float:
        return min(error(jaxrom.APG(model.rhs, basis, np.exp(log_tau))), 1e3)

    grid = np.log(jaxrom.estimate_tau(model.rhs, basis, runs) * 2.0 ** np.arange(-6, 7))
    errors = list(map(scalar_error, grid))
    near = grid[np.argmin(errors)] + np.log([0.5, 2])
    refined = scipy.optimize.minimize_scalar(scalar_error, bounds=near, options={"xatol": 0.05})

    started = time.perf_counter()
    fine = jaxrom.tuning.fit_fine_scales(jaxrom.Galerkin(model.rhs, basis), runs, **step)
    seconds = time.perf_counter() - started
    found = [
        error_of_states(basis.decode(basis.encode(test.ys)), test),
        error(jaxrom.Galerkin(model.rhs, basis)),
        min(refined.fun, *errors),
        error(fine),
        error_of_states(fine.reconstruct(test.ts, path(fine), test.args), test),
        error(jaxrom.Galerkin(model.rhs, larger)),
    ]
    return [name, rank, *(100 * x for x in found), repr(fine.tau), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=CASES)
    errors = ["Projection", "Galerkin", "Best scalar", "T", "Reconstructed", "Galerkin, 1.5 K"]
    rows = [row(name) for name in parse_arguments(parser).models]
    print_table("Fluctuation error, %", ["Model", "K", *errors, "T", "Fit, s"], rows)


if __name__ == "__main__":
    main()
