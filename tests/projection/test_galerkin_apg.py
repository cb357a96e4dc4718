import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import APG, Basis, Galerkin, pod, solve
from tests.models import SIZE, TS, VISCOSITY, Y0, burgers, burgers_run, spd_matrix


@pytest.fixture(scope="module")
def basis():
    return pod(burgers_run(), rank=4)


def test_apg_with_no_memory_is_galerkin(basis):
    a = basis.encode(Y0)
    galerkin = Galerkin(burgers, basis)(0.3, a, VISCOSITY)
    assert_allclose(APG(burgers, basis, 0.0)(0.3, a, VISCOSITY), galerkin, rtol=1e-14)
    assert not np.allclose(APG(burgers, basis, 0.1)(0.3, a, VISCOSITY), galerkin, rtol=1e-4)


def test_complete_basis_gives_the_full_model(rng):
    basis = Basis(rng.standard_normal((SIZE, SIZE)), center=Y0 / 2)
    full = solve(burgers, Y0, TS, dt=0.01, args=VISCOSITY).ys
    for rom in (Galerkin(burgers, basis), APG(burgers, basis, 0.05)):
        ys = solve(rom, basis.encode(Y0), TS, dt=0.01, args=VISCOSITY).ys
        assert_allclose(basis.decode(ys), full, atol=1e-10)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("kind", ["none", "diagonal", "matrix"])
def test_apg_equals_the_dense_test_basis_form(rng, kind, center):
    m = {"none": np.eye(SIZE), "diagonal": np.diag(rng.uniform(1, 4, SIZE))}.get(
        kind, spd_matrix(rng, SIZE)
    )
    weights = {"none": None, "diagonal": np.diag(m), "matrix": m}[kind]
    basis = pod(burgers_run(), rank=4, weights=weights, center=center)
    a, v, tau = rng.standard_normal(4), basis.modes.T, 0.07
    u = basis.decode(a)
    jacobian = jax.jacfwd(burgers, 1)(0.3, u, VISCOSITY)
    fine = np.eye(SIZE) - v @ v.T @ m
    test_basis = (np.eye(SIZE) + tau * fine.T @ jacobian.T) @ m @ v
    expected = test_basis.T @ burgers(0.3, u, VISCOSITY)
    assert_allclose(APG(burgers, basis, tau)(0.3, a, VISCOSITY), expected, atol=1e-12)


def test_finite_difference_tangent_is_first_order(basis):
    def rate(**options):
        return APG(burgers, basis, 0.1, **options)(0.0, basis.encode(Y0), VISCOSITY)

    errors = [
        np.linalg.norm(rate(tangent="finite-difference", epsilon=epsilon) - rate())
        for epsilon in (1e-3, 1e-4)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.01)


def test_every_form_of_tau(basis, rng):
    def rate(tau):
        return APG(burgers, basis, tau)(0.5, basis.encode(Y0), VISCOSITY)

    memory, matrix = rate(1.0) - rate(0.0), rng.uniform(size=(4, 4))
    assert_allclose(rate(matrix[0]), rate(0.0) + matrix[0] * memory)
    assert_allclose(rate(matrix), rate(0.0) + matrix @ memory)
    assert_allclose(rate(lambda t, a, args: t * args), rate(0.5 * VISCOSITY))


@pytest.mark.parametrize("tau", [np.ones(3), np.nan, -0.1])
def test_bad_tau(basis, tau):
    with pytest.raises(ValueError, match="tau"):
        APG(burgers, basis, tau)


def test_complex_states(rng):
    matrix = 1j * spd_matrix(rng, 6)
    basis = pod(rng.standard_normal((3, 6)) + 1j * rng.standard_normal((3, 6)), rank=3)
    v, a = basis.modes.T, np.array([1, 2j, 3])
    galerkin = v.conj().T @ matrix @ v
    memory = v.conj().T @ matrix @ (np.eye(6) - v @ v.conj().T) @ matrix @ v

    def rhs(t, y, args):
        return matrix @ y

    assert_allclose(Galerkin(rhs, basis)(0, a), galerkin @ a)
    assert_allclose(APG(rhs, basis, 0.2)(0, a), (galerkin + 0.2 * memory) @ a)


@jax.custom_vjp
def reverse_only(y):
    return jnp.sin(y)


reverse_only.defvjp(lambda y: (jnp.sin(y), y), lambda y, g: (g * jnp.cos(y),))


@pytest.mark.parametrize("sine", [reverse_only, lambda y: jax.pure_callback(np.sin, y, y)])
def test_rhs_with_no_jvp_points_to_the_finite_difference(basis, sine):
    def run(sine, **options):
        rom = APG(lambda t, y, args: sine(y), basis, 0.1, **options)
        return solve(rom, basis.encode(Y0), [0, 1], dt=0.25).ys

    with pytest.raises(TypeError, match='tangent="finite-difference"'):
        run(sine)
    assert_allclose(run(sine, tangent="finite-difference"), run(jnp.sin), atol=1e-6)


def test_model_is_a_diffrax_term(basis):
    rom, a0 = APG(burgers, basis, 0.05), basis.encode(Y0)
    theirs = diffrax.diffeqsolve(diffrax.ODETerm(rom), diffrax.Tsit5(), 0, 1, 0.01, a0, VISCOSITY)
    ours = solve(rom, a0, [0, 1], dt=0.01, scheme=jaxrom.RK4(), args=VISCOSITY)
    assert_allclose(theirs.ys[-1], ours.ys[-1], atol=1e-7)


@pytest.mark.parametrize("model", [Galerkin, jaxrom.LSPG])
def test_full_initial_state_points_to_encode(basis, model):
    with pytest.raises(ValueError, match=r"basis\.encode"):
        solve(model(burgers, basis), Y0, TS, dt=0.1, args=VISCOSITY)
    with pytest.raises(TypeError, match="then a Basis"):
        model(basis, burgers)
