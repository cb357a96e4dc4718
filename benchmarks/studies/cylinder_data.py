"""The cylinder's developed trajectories, through the cache. Run it to fill the cache:

python -m benchmarks.studies.cylinder_data paper
"""

import argparse
from typing import get_args

import jax
import numpy as np

import jaxrom
from jaxrom.io.cache import cached_solve
from jaxrom.problems.wake import states
from jaxrom.problems.wake.equations import EntropyFix
from jaxrom.problems.wake.presets import PRESETS

SETTLING_TIME = 100.0
# Reduced models are judged against Re = 100 over [0, 200]; the others only give snapshots.
LONG_RUN, SHORT_RUN = 200.0, 100.0
TRAINING = (100.0, 200.0, 300.0)


def developed_state(preset: str, reynolds: float, fix: EntropyFix = "none") -> jax.Array:
    """The shipped flow, left to settle if it was made with another mesh, flux or Re."""
    problem = jaxrom.problems.cylinder(preset, reynolds, entropy_fix=fix)
    if problem.rhs.mesh == states.MESH and reynolds in states.REYNOLDS_NUMBERS and fix == "none":
        return problem.y0
    label = f"{preset}, Re = {reynolds:g}, settling"
    state = cached_solve(problem, ts=[0.0, SETTLING_TIME], progress=label).ys[-1]
    if reynolds == 100:
        # Models are judged on it beyond their snapshots, so its far wake must be periodic too,
        # and the stream takes 300 time units to reach the outer boundary.
        state = cached_solve(problem, y0=state, progress=label).ys[-1]
    return state


def trajectory(
    preset: str, reynolds: float, until: float | None = None, fix: EntropyFix = "none"
) -> jaxrom.Solution:
    """Snapshots 0.5 apart from t = 0 to `until`: by default 200 at Re = 100, and else 100."""
    problem = jaxrom.problems.cylinder(preset, reynolds, entropy_fix=fix)
    if until is None:
        until = LONG_RUN if reynolds == 100 else SHORT_RUN
    ts = 0.5 * np.arange(round(until / 0.5) + 1)
    label = f"{preset}, Re = {reynolds:g}"
    return cached_solve(problem, y0=developed_state(preset, reynolds, fix), ts=ts, progress=label)


def training_runs(preset: str, fix: EntropyFix = "none") -> list[jaxrom.Solution]:
    """The first 200 snapshots at each of Re = 100, 200 and 300: the data of the paper's basis."""
    runs = (trajectory(preset, reynolds, fix=fix) for reynolds in TRAINING)
    return [jaxrom.Solution(run.ts[:200], run.ys[:200], run.args) for run in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description="Fill the cache with the cylinder's snapshots.")
    parser.add_argument("preset", choices=PRESETS, nargs="?", default="small")
    parser.add_argument("--reynolds", type=float, nargs="+", default=TRAINING)
    parser.add_argument("--entropy-fix", choices=get_args(EntropyFix), default="none")
    options = parser.parse_args()
    for reynolds in options.reynolds:
        run = trajectory(options.preset, reynolds, fix=options.entropy_fix)
        print(
            f"{options.preset}, Re = {reynolds:g}: {run.ts.size} snapshots in "
            f"{run.stats['run_seconds']:.1f} s ({run.stats['best_run_seconds']:.1f} s at best)",
            flush=True,
        )


if __name__ == "__main__":
    main()
