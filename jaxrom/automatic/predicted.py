"""Predicted runs at all the candidates, as a few more snapshots for the POD.

A dozen runs may span the solutions at every parameter, yet their own POD ranks its modes for
those runs alone. A model that is to serve them all then needs about twice as many.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.types import Args
from jaxrom.integrate.solve import trial_solve
from jaxrom.problems.problem import Problem
from jaxrom.validation.estimate import Companion
from jaxrom.validation.start import encode_start


def predicted_snapshots(
    companion: Companion, problem: Problem, every_args: Iterable[Args], count: float
) -> PyTree | None:
    """Two states for each mode, with the mean and the covariance of `count` predicted ones."""
    basis, stepping = companion.rom.basis, {"dt": companion.dt, "scheme": companion.scheme}

    def path(args: Args) -> np.ndarray:
        a0 = encode_start(basis, problem.initial_state(args)).coordinates
        return np.asarray(trial_solve(companion.rom, a0, problem.ts, args=args, **stepping).ys)  # type: ignore[arg-type]

    if not (paths := [x for x in map(path, every_args) if np.isfinite(x).all() and x.std(0).any()]):
        return None
    mean = np.mean(paths, axis=(0, 1))
    # The error of each run is relative to its own fluctuation.
    sizes = np.array([np.linalg.norm(x - x.mean(axis=0)) for x in paths])
    changes: Any = np.vstack([x - mean for x in paths])
    changes *= np.repeat(np.median(sizes) / sizes, len(problem.ts))[:, None]  # type: ignore[arg-type]
    variances, directions = np.linalg.eigh(changes.T @ changes.conj() / len(changes))
    steps = (directions * np.sqrt(count / 2 * variances.clip(0))).T
    return jax.device_get(basis.decode(np.vstack([mean + steps, mean - steps]).astype(mean.dtype)))
