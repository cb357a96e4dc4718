"""No answer depends on the unit of time or of a variable, or on a constant added to the state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrom
from tests.models import IMPLICIT

X = 2 * np.pi * np.arange(20) / 20
Y0 = np.stack([1 + 0.5 * np.sin(X), 0.8 + 0.4 * np.cos(2 * X)])
TS, DT = np.linspace(0, 0.5, 6), 0.05


def reacting(y):
    u, v = y
    diffusion = jnp.roll(y, 1, 1) - 2 * y + jnp.roll(y, -1, 1)
    return 8 * diffusion + jnp.stack([1 - u * v**2, u * v - 6 * v**3])


def in_units(t, y, args):
    """The same system for y = shift + scale × state, with time in units of `second`."""
    scale, shift, second = args
    return (scale * reacting((y.reshape(2, -1) - shift) / scale) / second).reshape(y.shape)


@functools.cache
def plain_basis():
    run = jaxrom.solve(lambda t, y, _: reacting(y), Y0, np.linspace(0, 0.5, 21), dt=0.005)
    return jaxrom.pod(run, rank=3, center=True)


def answer(make, scheme, shape, scale, shift, second):
    """In the plain units. `make` is None for the full model."""
    args, y0 = (scale, shift, second), (shift + scale * Y0).reshape(shape)
    options = {"dt": DT * second, "scheme": scheme, "args": args}
    if make is None:
        ys = jaxrom.solve(in_units, y0, TS * second, **options).ys
    else:
        modes, center = plain_basis().modes, plain_basis().center
        basis = jaxrom.Basis(scale * modes, center=shift + scale * center, weights=scale**-2)
        rom = make(in_units, basis, second)
        ys = basis.decode(jaxrom.solve(rom, basis.encode(y0), TS * second, **options).ys)
    return (ys.reshape(-1, *Y0.shape) - shift) / scale


def differenced_apg(rhs, basis, second):
    return jaxrom.APG(rhs, basis, 0.01 * second, tangent="finite-difference")


CASES = {
    "stacked, Krylov": (None, jaxrom.BDF2("krylov"), (2, 20)),
    "flat, Krylov": (None, jaxrom.CrankNicolson("krylov"), (40,)),
    "flat, dense": (None, jaxrom.BDF3("dense"), (40,)),
    "Galerkin": (lambda f, basis, _: jaxrom.Galerkin(f, basis), jaxrom.ImplicitEuler(), (2, 20)),
    "LSPG, dense": (lambda f, basis, _: jaxrom.LSPG(f, basis), jaxrom.BDF2("dense"), (2, 20)),
    "LSPG, CG": (lambda f, basis, _: jaxrom.LSPG(f, basis), jaxrom.BDF2("krylov"), (2, 20)),
    "differenced APG": (differenced_apg, jaxrom.RK4(), (2, 20)),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=12)
@given(
    st.integers(-12, 12), st.integers(-12, 12), st.sampled_from([0, 300, -1e4]), st.integers(-9, 9)
)
def test_units_and_offsets_change_no_answer(name, first, second, offset, time):
    scale = 10.0 ** np.array([[first], [second]])
    shift = scale * np.array([[offset], [0.0]])
    plain = answer(*CASES[name], np.ones((2, 1)), np.zeros((2, 1)), 1.0)
    assert_allclose(answer(*CASES[name], scale, shift, 10.0**time), plain, atol=2e-6)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
@pytest.mark.parametrize("kind", IMPLICIT)
def test_small_change_on_a_large_offset_in_single_precision(kind, solver):
    def relax(t, y, args):
        return 0.04 * (300 - y)

    y0 = np.float32(300 + np.linspace(0.5, 1, 8))
    ys = jaxrom.solve(relax, y0, [0, 10], dt=0.01, scheme=kind(solver)).ys
    # Each of the 1000 steps rounds by up to 1.5e-5. A state that froze would be 0.16 off.
    assert_allclose(ys[-1] - 300, (y0 - 300) * np.exp(-0.4), atol=1.5e-2)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_three_unknowns_of_unlike_size_each_solve_their_own_equation(solver):
    sizes, rates = np.array([1e14, 1.0, 1e-14]), np.array([1.0, 50.0, 900.0])
    scheme = jaxrom.ImplicitEuler(solver)
    ys = jaxrom.solve(lambda t, y, _: -rates * y**2 / sizes, sizes, [0, 1], dt=1, scheme=scheme).ys
    assert_allclose(ys[-1] / sizes, (np.sqrt(1 + 4 * rates) - 1) / (2 * rates), rtol=1e-6)


def test_small_unknown_with_no_root_fails_beside_a_large_one():
    def rhs(t, y, args):
        return jnp.array([0.0, y[1] ** 2])

    run = jaxrom.solve(rhs, [1e9, 1], [0, 2], dt=0.1, scheme=jaxrom.ImplicitEuler(), throw=False)
    assert run.status == jaxrom.Status.NOT_CONVERGED


@pytest.mark.parametrize("start", ["sine", "pulse"])
def test_zeros_and_tails_are_no_obstacle(start):
    size = 200
    second = np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0) - 2 * np.eye(size)
    y0 = np.sin(2 * np.pi * np.arange(size) / size) if start == "sine" else np.eye(size)[50]
    run = jaxrom.solve(lambda t, y, _: second @ y, y0, [0, 30], dt=3, scheme=jaxrom.ImplicitEuler())
    step = np.linalg.inv(np.eye(size) - 3 * second)
    assert_allclose(run.ys[-1], np.linalg.matrix_power(step, 10) @ y0, atol=1e-8)


@pytest.mark.parametrize("kind", [jaxrom.Galerkin, jaxrom.LSPG])
def test_small_block_of_a_split_basis_moves(kind):
    scale = np.array([[1e6], [1e-8]])
    basis = jaxrom.pod(scale * np.random.default_rng(0).random((5, 2, 20)), rank=5, split_axis=0)
    a0 = basis.encode(scale * Y0)
    rom = kind(lambda t, y, _: -jnp.array([[1.0], [7.0]]) * y, basis)
    end = jaxrom.solve(rom, a0, [0, 1], dt=0.25, scheme=jaxrom.ImplicitEuler("krylov")).ys[-1]
    assert_allclose(end, a0 / np.repeat([1.25, 2.75], 5) ** 4, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_differences_through_a_callback_suit_any_unit(size):
    def rhs(t, y, args):
        return jax.pure_callback(lambda y: -900 * np.asarray(y) ** 2 / size, y, y)

    ys = jaxrom.solve(rhs, np.full(2, size), [0, 1], dt=1, scheme=jaxrom.ImplicitEuler()).ys
    assert_allclose(ys[-1] / size, (np.sqrt(3601) - 1) / 1800, rtol=1e-6)


def test_a_given_epsilon_is_the_differences_step():
    basis, rhs = plain_basis(), lambda t, y, _: reacting(y)
    state = basis.decode(a := jnp.array([0.3, -0.1, 0.2]))
    rate = reacting(state)
    fine = rate - basis.expand(basis.project(rate))
    expected = basis.project(rate + 0.01 * (reacting(state + 0.5 * fine) - rate) / 0.5)
    rom = jaxrom.APG(rhs, basis, 0.01, tangent="finite-difference", epsilon=0.5)
    assert_allclose(rom(0.0, a), expected, rtol=1e-12)
