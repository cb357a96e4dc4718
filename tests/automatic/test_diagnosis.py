"""Faults that no model can mend are named, and others are not mistaken for them."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import ToleranceWarning
from tests.models import Y0, burgers, burgers_run

reduce = functools.partial(jaxrom.reduce, progress=False)
RUNS = [burgers_run(viscosity) for viscosity in (0.2, 0.1, 0.15)]


@pytest.mark.parametrize(
    "change",
    [
        lambda run: jaxrom.Solution(run.ts, run.ys, 3 * run.args),
        lambda run: jaxrom.Solution(2 * run.ts, run.ys, run.args),
    ],
)
def test_wrong_args_or_times_are_a_mismatch_with_its_size(change):
    with pytest.warns(ToleranceWarning, match=r"\(mismatch\).* off the data by \d"):
        best = reduce(burgers, list(map(change, RUNS)), rows=np.arange(24))
    assert best.cause == "mismatch" and np.isfinite(best.error)


def test_data_from_a_coarse_step_is_no_mismatch_if_that_step_is_given():
    stepping = {"dt": 0.025, "scheme": jaxrom.Euler()}
    runs = [jaxrom.solve(burgers, Y0, run.ts, args=run.args, **stepping) for run in RUNS]
    runs = [jaxrom.Solution(run.ts, run.ys, run.args) for run in runs]
    best = reduce(burgers, runs, tol=3e-3, rows=np.arange(24), **stepping)
    full = jaxrom.solve(burgers, Y0, RUNS[0].ts, args=0.12, **stepping)
    error = jaxrom.analysis.fluctuation_error(
        best.rom.basis, best.solve(Y0, full.ts, args=0.12), full
    )
    assert best.ok and 1 / 3 < best.estimate_error(Y0, full.ts, args=0.12) / error < 3


def lorenz96(t, y, forcing):
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + forcing


def test_a_chaotic_run_is_named():
    y0, ts = 8 + np.sin(np.arange(20.0) ** 2), np.linspace(0, 25, 251)
    runs = [jaxrom.solve(lorenz96, y0, ts, dt=0.01, args=x) for x in (7.9, 8.0, 8.1)]
    with pytest.warns(ToleranceWarning, match=r"\(chaos\).* grows to an error of"):
        assert reduce(lorenz96, runs).cause == "chaos"
