"""A scheme that diverges and stays finite has failed. A solution that really grows has not."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Status

TS = np.linspace(0, 100, 5)


def linear(t, y, z):
    """With dt = 1, its eigenvalues times the step are z and its conjugate, in unlike units."""
    return jnp.array([z[0] * y[0] - 1e3 * z[1] * y[1], 1e-3 * z[1] * y[0] + z[0] * y[1]])


@pytest.mark.parametrize(
    ("scheme", "unstable"),
    [
        (jaxrom.Euler(), [[-2.1, 0], [0, 1.5], [-50, 0]]),
        (jaxrom.SSPRK3(), [[-2.6, 0], [0, 2.0], [-8, 0]]),
        (jaxrom.RK4(), [[-2.85, 0], [0, 2.9], [-8, 0]]),
        (diffrax.Bosh3(), [[-2.6, 0], [0, 2.0], [-8, 0]]),
    ],
)
def test_instability_fails_and_growth_does_not(scheme, unstable):
    zs = np.array([*unstable, [0.1, 0], [1.5, 0], [0.2, 0.3], [-0.5, 0]])
    batch = jaxrom.sweep(linear, [1.0, 0], TS, dt=1, scheme=scheme, args=zs, progress=False)
    assert batch.status.tolist() == [Status.DIVERGED] * 3 + [Status.OK] * 4
    assert np.isfinite(batch.ys).all()


def test_in_a_bare_solve_under_jit_and_in_the_cache():
    problem = jaxrom.Problem(lambda t, y, k: k * y, 1.0, TS, 1.0, jaxrom.Euler(), -2.1)
    for run in (problem.solve, lambda: jaxrom.cached_solve(problem, progress=False)):
        with pytest.raises(jaxrom.SolveError, match=r"diverged by t = 100.*smaller dt"):
            run()
    status = jax.jit(lambda k: problem.solve(args=k, throw=False, save=lambda t, y, k: t).status)
    assert (status(-2.1), status(0.5)) == (Status.DIVERGED, Status.OK)


def test_a_forcing_that_sets_in_during_the_last_step_is_no_divergence():
    def rhs(t, y, _):
        return -y + jnp.where(t > 0.95, 1e6, 0.0)

    assert jaxrom.solve(rhs, 1e-3, [0, 0.5, 1], dt=0.1).ok


def test_rosenbrock_on_stiff_kinetics():
    def robertson(t, y, _):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([-slow, slow - fast, fast])

    options = {"scheme": jaxrom.Rosenbrock(), "throw": False}
    runs = [
        jaxrom.solve(robertson, [1.0, 0, 0], [0, 40], dt=dt, **options) for dt in (1e-3, 0.1, 1)
    ]
    assert [int(run.status) for run in runs] == [Status.OK, Status.DIVERGED, Status.DIVERGED]
    assert runs[0].ys[-1, 0] == pytest.approx(0.7158, abs=1e-4)
