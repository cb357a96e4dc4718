import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import solve
from jaxrom.nonlinear.krylov import conjugate_gradients, gmres
from tests.models import EXPLICIT, IMPLICIT, TS, VISCOSITY, Y0, burgers, spd_matrix

ORDERS = dict(zip(EXPLICIT + IMPLICIT, [1, 3, 4, 1, 2, 2, 3], strict=True))


def riccati(t, y, args):
    return -jnp.cos(t) * y**2


def exact(ts):
    return 1 / (1 + np.sin(ts))


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("between", [False, True], ids=["on steps", "between steps"])
def test_order(scheme, between):
    # Many times, so that the largest error does not depend on where in a step one of them falls.
    ts = np.linspace(0, 1.1, 137) ** 2 if between else np.linspace(0, 1, 5)
    errors = [
        np.abs(solve(riccati, 1.0, ts, dt=dt, scheme=scheme()).ys - exact(ts)).max()
        for dt in (1 / 80, 1 / 160)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.25)


@pytest.mark.parametrize("scheme", IMPLICIT)
def test_dense_and_jacobian_free_newton_agree(scheme):
    dense, krylov = (
        solve(burgers, Y0, TS, dt=0.1, scheme=scheme(solver), args=VISCOSITY).ys
        for solver in ("dense", "krylov")
    )
    assert_allclose(dense, krylov, atol=1e-7)


def test_preconditioned_stiff_solve_matches_the_exact_step():
    rates = -np.logspace(0, 8, 2000)

    def preconditioner(t, y, args, gamma, v):
        return v / (1 - gamma * rates)

    def run(**options):
        scheme = jaxrom.ImplicitEuler("krylov", max_iterations=4, **options)
        return solve(
            lambda t, y, _: rates * y, rates * 0 + 1, [0, 1], dt=1, scheme=scheme, throw=False
        )

    assert_allclose(run(preconditioner=preconditioner).ys[-1], 1 / (1 - rates), atol=1e-12)
    assert run().status == jaxrom.Status.NOT_CONVERGED


def test_krylov_solvers_meet_their_targets_and_report_failure(rng):
    a, b = 1.2 * np.eye(150) + rng.standard_normal((150, 150)) / 12, jnp.ones(150)
    x, solved = gmres(lambda v: a @ v, b, 1e-11, lambda v: 2 * v)  # It takes a restart.
    assert solved and np.linalg.norm(a @ x - b) < 2e-11
    assert not gmres(lambda v: jnp.roll(v, 1), jnp.eye(150)[0], 1e-3, lambda v: v)[1]
    m = spd_matrix(rng, 150)
    x, solved = conjugate_gradients(lambda v: m @ v, b, 1e-12, lambda v: v / np.diag(m))
    assert solved and np.linalg.norm(m @ x - b) < 1e-10


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_implicit_step_on_a_complex_pytree(solver):
    def rhs(t, y, args):
        return {"wave": 1j * jnp.abs(y["wave"]) ** 2 * y["wave"], "decay": -y["decay"]}

    y0 = {"wave": np.array([1 + 0j, 0.5j]), "decay": np.ones((2, 2))}
    ys = solve(rhs, y0, [0, 1], dt=0.01, scheme=jaxrom.BDF3(solver)).ys
    assert_allclose(ys["wave"][-1], y0["wave"] * np.exp(1j * abs(y0["wave"]) ** 2), atol=1e-6)
    assert_allclose(ys["decay"][-1], np.exp(-1), atol=1e-6)


def test_implicit_step_through_a_callback_uses_differences():
    def rhs(t, y, args):
        return jax.pure_callback(lambda y: -(np.asarray(y) ** 2), y, y)

    ys = solve(rhs, np.ones(2), [0, 1], dt=0.05, scheme=jaxrom.CrankNicolson()).ys
    assert_allclose(ys[-1], 0.5, atol=3e-4)


def test_newton_accepts_a_small_jump_with_no_root_and_counts_it():
    def run(jump):
        def rhs(t, y, args):
            return jnp.array([1.0, -jump * jnp.where(y[1] > 0, 1.0, -1.0)])

        return solve(rhs, np.zeros(2), [0, 1], dt=0.5, scheme=jaxrom.ImplicitEuler(), throw=False)

    small = run(1e-4)
    assert small.ok and small.stats["stalled_steps"] > 0
    assert_allclose(small.ys[-1], [1, 0], atol=2e-4)
    assert run(1.0).status == jaxrom.Status.NOT_CONVERGED


@pytest.mark.parametrize("scheme", [jaxrom.SSPRK3(), jaxrom.BDF2("dense"), jaxrom.BDF2("krylov")])
def test_single_precision_stays_single(scheme):
    ys = solve(burgers, Y0.astype(np.float32), TS, dt=0.02, scheme=scheme, args=VISCOSITY).ys
    assert ys.dtype == np.float32
    assert_allclose(ys, solve(burgers, Y0, TS, dt=0.005, args=VISCOSITY).ys, atol=3e-2)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno3()], ids=["Tsit5", "Kvaerno3"])
def test_diffrax_solver_with_a_fixed_step(solver):
    ts = np.array([0, 0.333, 1.005])
    solution = solve(riccati, 1.0, ts, dt=0.01, scheme=solver)
    assert solution.stats["steps"] == 101
    assert_allclose(solution.ys, exact(ts), atol=1e-6)


def test_diffrax_passes_its_default_limit_on_steps():
    assert solve(riccati, 1.0, [0, 1], dt=1e-4, scheme=diffrax.Euler()).stats["steps"] == 10_000


def test_adaptive_diffrax_solver():
    options = {"scheme": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}
    assert_allclose(solve(riccati, 1.0, TS, **options).ys, exact(TS), atol=1e-7)
    with pytest.raises(jaxrom.SolveError, match="max_steps"):
        solve(riccati, 1.0, TS, max_steps=3, **options)


def test_stiff_transient_does_not_lead_to_the_other_root():
    # y = −1 solves each step's equation too, and an extrapolation from 3 to 1 lands beyond it.
    run = jaxrom.solve(
        lambda t, y, _: 1e4 * (1 - y**2), 3.0, [0, 1], dt=0.1, scheme=jaxrom.ImplicitEuler()
    )
    assert run.ys[-1] == pytest.approx(1)
