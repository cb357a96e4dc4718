"""Folds of random compositions equal their parents, in values, tangents and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from tests.folding.compositions import (
    BCOO,
    LINEAR,
    OTHER,
    QUADRATIC,
    K,
    N,
    X,
    assert_same_behaviour,
    compose,
    dealt,
    random_setting,
)

EVERY_ROW = {"method": "folded", "rows": np.arange(N)}
TENSOR = {"method": "tensor"}


def parent(rhs, basis, apg):
    return jaxrom.APG(rhs, basis, 0.3) if apg else jaxrom.Galerkin(rhs, basis)


@pytest.mark.parametrize("hand", range(5))
def test_tensors_of_quadratic_compositions(hand):
    rhs = compose(dealt(LINEAR, 5, seed=0)[hand], dealt(QUADRATIC, 5, seed=0)[hand], seed=hand)
    basis, run = random_setting()
    rom = parent(rhs, basis, apg=hand % 2 == 0)
    assert_same_behaviour(jaxrom.hyperreduce(rom, run, **TENSOR), rom)


@pytest.mark.parametrize("hand", range(5))
def test_every_entry_of_any_composition(hand):
    rhs = compose(dealt(LINEAR, 5, seed=1)[hand], dealt(OTHER, 5, seed=1)[hand], seed=hand)
    basis, run = random_setting()
    rom = parent(rhs, basis, apg=hand % 2 == 1)
    assert_same_behaviour(jaxrom.hyperreduce(rom, run, **EVERY_ROW), rom)


def test_tensor_of_products_across_non_local_operations():
    def rhs(t, u, p):
        pressure = LINEAR["poisson"](p["nu"] * u**2, t, p)
        return jnp.cumsum(pressure * (u + t)) * u.mean() + jnp.exp(p["c"][0] * X)

    basis, run = random_setting()
    rom = jaxrom.Galerkin(rhs, basis)
    assert_same_behaviour(jaxrom.hyperreduce(rom, run, **TENSOR), rom)


@pytest.mark.parametrize("options", [TENSOR, EVERY_ROW], ids=["tensor", "folded"])
def test_complex_pytree_state(options):
    def rhs(t, y, p):
        wave = y["wave"]
        dispersion = jnp.fft.ifft(np.arange(16) * jnp.fft.fft(wave))
        return {
            "wave": 1j * p["nu"] * (dispersion + abs(wave) ** 2 * wave),
            "rest": p["c"][0] * wave[:8].conj() * y["rest"].real,
        }

    def split(flat):
        return {"rest": flat[..., :8], "wave": flat[..., 8:]}

    flat, run = random_setting(rank=2, dtype=complex)
    basis = jaxrom.Basis(split(flat.modes), center=split(flat.center))
    rom, run = jaxrom.APG(rhs, basis, 0.3), jaxrom.Solution(run.ts, split(run.ys), args=run.args)
    assert_same_behaviour(jaxrom.hyperreduce(rom, run, **options), rom)


@pytest.mark.parametrize("options", [TENSOR, EVERY_ROW], ids=["tensor", "folded"])
def test_least_squares_step(options):
    basis, run = random_setting()
    rom = jaxrom.LSPG(compose(["poisson", "scalars"], ["advection"], 1), basis, 2 + np.cos(X))
    found, expected = (
        jaxrom.solve(model, np.full(4, 0.2), [0, 0.2], dt=0.2, args=run.args).ys[-1]
        for model in (jaxrom.hyperreduce(rom, run, **options), rom)
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


def values(rhs, options, dtype=float):
    basis, run = random_setting(dtype=dtype, args=0.7)
    rom, a = jaxrom.Galerkin(rhs, basis), np.array([0.3, -1, 0.5, 0.2], dtype)
    fast = jaxrom.hyperreduce(rom, run, **options)
    return [jax.jit(lambda a, model=model: model(0.37, a, 0.9))(a) for model in (fast, rom)]


@pytest.mark.parametrize("name", ["cg", "gmres"])
def test_an_iterative_solve_is_held_to_its_own_tolerance(name):
    def rhs(t, u, nu):
        solver, options = (
            getattr(jax.scipy.sparse.linalg, name),
            {"restart": 2} if name == "gmres" else {},
        )
        return solver(lambda v: BCOO @ v, 1e-4 * (nu * u**2 - u), x0=1e-4 * u, tol=1e-5, **options)[
            0
        ]

    found, expected = values(rhs, TENSOR)
    assert 1e-12 < np.linalg.norm(found - expected) / np.linalg.norm(expected) < 1e-4


def test_a_masked_pole_gives_no_nan():
    def rhs(t, u, nu):
        return jnp.fft.irfft(jnp.where(K > 0, jnp.fft.rfft(u**2) / K**2, 0))

    np.testing.assert_allclose(*values(rhs, TENSOR), atol=1e-12, equal_nan=False)


def test_a_branch_that_is_not_taken_gives_no_nan():
    def rhs(t, u, p):
        return jnp.cumsum(jax.lax.cond(t < 5, jnp.sin, lambda u: jnp.sqrt(-1 - u**2), p["nu"] * u))

    basis, run = random_setting()
    rom = jaxrom.Galerkin(rhs, basis)
    assert_same_behaviour(jaxrom.hyperreduce(rom, run, **EVERY_ROW), rom)


def test_single_precision():
    with jax.enable_x64(False):
        found, expected = values(lambda t, u, c: c * jnp.cumsum(jnp.tanh(u)), EVERY_ROW, np.float32)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-5)
