import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import LSPG, Galerkin, pod, solve
from tests.models import IMPLICIT, SIZE, TS, VISCOSITY, Y0, burgers, burgers_run, spd_matrix


def run(rom, dt, scheme, ts=TS):
    return solve(rom, rom.basis.encode(Y0), ts, dt=dt, scheme=scheme, args=VISCOSITY).ys


@pytest.mark.parametrize("scheme", IMPLICIT)
def test_solvers_agree_and_tend_to_galerkin(scheme):
    basis = pod(burgers_run(), rank=4, center=True, weights=np.linspace(1, 3, SIZE))
    rom = LSPG(burgers, basis)
    assert_allclose(run(rom, 0.1, scheme("dense")), run(rom, 0.1, scheme("krylov")), atol=1e-7)
    galerkin = run(Galerkin(burgers, basis), 0.001, jaxrom.RK4())
    gaps = [np.abs(run(rom, dt, scheme("dense")) - galerkin).max() for dt in (1e-3, 1e-4)]
    assert gaps[1] < gaps[0] / 8 and gaps[1] < 1e-3


@pytest.mark.parametrize("kind", ["diagonal", "rectangular", "from the basis"])
def test_step_minimises_the_weighted_residual(rng, kind):
    m = spd_matrix(rng, SIZE)
    basis = pod(burgers_run(), rank=4, center=True, weights=m)
    weighting, matrix = {
        "diagonal": (np.diag(m), np.diag(np.diag(m))),
        "rectangular": (m[:9], m[:9]),
        "from the basis": (None, np.linalg.cholesky(m).T),
    }[kind]
    a0, a1 = run(LSPG(burgers, basis, weighting), 0.2, None, ts=[0, 0.2])

    def crank_nicolson(a):
        new, old = basis.decode(a), basis.decode(a0)
        return matrix @ (new - old - 0.1 * (burgers(0.2, new, 0.1) + burgers(0, old, 0.1)))

    best = scipy.optimize.least_squares(crank_nicolson, a0, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert_allclose(a1, best.x, atol=1e-7)


@pytest.mark.parametrize("model", [Galerkin, LSPG])
@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_safeguard_survives_a_step_that_plain_newton_does_not(model, solver):
    # Undamped steps on an arctangent diverge from this far out.
    rom = model(lambda t, y, args: -1e4 * jnp.arctan(y), jaxrom.Basis(np.eye(3)[:1]))
    a = solve(rom, [10.0], [0, 1], dt=1, scheme=jaxrom.ImplicitEuler(solver)).ys[-1]
    assert_allclose(a + 1e4 * np.arctan(a), 10, rtol=1e-7)


@pytest.mark.parametrize("model", [Galerkin, LSPG])
@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_steady_state_converges_at_once_with_finite_gradients(model, solver):
    rom = model(lambda t, y, args: -y - y**3, jaxrom.Basis(np.eye(3)[:2]))

    def end(a0):
        solution = solve(rom, a0, [0, 1], dt=0.5, scheme=jaxrom.ImplicitEuler(solver))
        return solution.ys[-1, 0], solution.stats["iterations"]

    gradient, iterations = jax.grad(end, has_aux=True)(jnp.zeros(2))
    assert iterations == 2
    assert_allclose(gradient, [1 / 1.5**2, 0], atol=1e-12)


def test_explicit_scheme_is_refused():
    with pytest.raises(ValueError, match="would be Galerkin"):
        run(LSPG(burgers, pod(burgers_run(), rank=2)), 0.1, jaxrom.SSPRK3())


def test_lagged_preconditioner_changes_no_answer_and_saves_iterations():
    """At so long a step the normal matrix is far from the identity."""
    basis = jaxrom.pod(burgers_run(), rank=10)

    def run(solver, viscosity=2.0):
        rom, scheme = jaxrom.LSPG(burgers, basis), jaxrom.ImplicitEuler(solver, rtol=1e-10)
        return jaxrom.solve(rom, basis.encode(Y0), [0, 1], dt=0.05, scheme=scheme, args=viscosity)

    lagged, plain = run("auto"), run("krylov")
    np.testing.assert_allclose(lagged.ys, plain.ys, atol=1e-8)
    assert lagged.stats["iterations"] < plain.stats["iterations"]
    slopes = [jax.grad(lambda nu, s=s: run(s, nu).ys.sum())(2.0) for s in ("auto", "dense")]
    np.testing.assert_allclose(*slopes, rtol=1e-6)
