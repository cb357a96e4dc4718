import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom

# The star state, from Toro's Riemann Solvers and Numerical Methods for Fluid Dynamics.
STAR_VELOCITY, STAR_LEFT, STAR_RIGHT = 0.92745, 0.42632, 0.26557


def exact_density(x, t):
    speed, sound = (x - 0.5) / t, np.sqrt(1.4)
    tail = STAR_VELOCITY - sound * STAR_LEFT**0.2
    shock = STAR_RIGHT * STAR_VELOCITY / (STAR_RIGHT - 0.125)
    fan = ((5 - speed / sound) / 6) ** 5
    regions = [speed < -sound, speed < tail, speed < STAR_VELOCITY, speed < shock]
    return np.select(regions, [1.0, fan, STAR_LEFT, STAR_RIGHT], 0.125)


def test_mass_and_energy_are_conserved_through_reflections():
    totals = jaxrom.problems.sod(cells=200).solve().ys.sum(axis=2)
    assert_allclose(totals[:, [0, 2]] / totals[0, [0, 2]], 1, rtol=1e-13)


def test_converges_to_the_exact_riemann_solution():
    errors = []
    for cells in (250, 1000, 4000):
        density, momentum, energy = jaxrom.problems.sod(cells).solve(ts=[0, 0.2]).ys[-1]
        errors.append(np.abs(density - exact_density((np.arange(cells) + 0.5) / cells, 0.2)).mean())
    # A first-order scheme converges at between order ½, at the contact, and 1.
    assert all(2 < ratio < 4 for ratio in np.divide(errors[:-1], errors[1:]))
    pressure = 0.4 * (energy - momentum**2 / density / 2)
    assert_allclose(pressure[2400:3200], 0.30313, rtol=1e-3)


def test_other_states_get_a_stable_step_and_bad_ones_an_error():
    assert jaxrom.problems.sod(100, left=(1, 0, 100)).solve(ts=[0, 0.05]).ok
    with pytest.raises(ValueError, match="right must be"):
        jaxrom.problems.sod(right=(0.1, 0, -1))


def test_frozen_dissipation_keeps_the_rate_and_is_exact_where_there_are_no_jumps():
    exact, frozen = (jaxrom.problems.sod(8, frozen_dissipation=x).rhs for x in (False, True))
    rng, uniform = np.random.default_rng(0), np.array([[1.0], [0.3], [2.5]]) * np.ones(8)
    direction, rough = rng.standard_normal((3, 8)), uniform + 0.2 * rng.random((3, 8))

    @jax.jit
    def both(y):
        return [
            jax.jvp(lambda y, f=f: f(0.0, y, None), (y,), (direction,)) for f in (exact, frozen)
        ]

    (rate, tangent), (frozen_rate, frozen_tangent) = both(rough)
    assert_allclose(frozen_rate, rate, atol=1e-13)
    assert abs(frozen_tangent - tangent).max() > 1e-2 * abs(tangent).max()
    (_, tangent), (_, frozen_tangent) = both(uniform)
    assert_allclose(frozen_tangent[:, 1:-1], tangent[:, 1:-1], atol=1e-12)  # The walls are jumps.


def test_lspg_with_frozen_dissipation_makes_the_residual_orthogonal_to_its_test_basis():
    problem, dt = jaxrom.problems.sod(16, frozen_dissipation=True), 0.02
    shapes = np.cos(np.pi * np.arange(4)[:, None] * (np.arange(16) + 0.5) / 16)
    basis = jaxrom.Basis(np.einsum("uv,kx->ukvx", np.eye(3), shapes).reshape(12, 3, 16))
    a0 = basis.encode((problem.y0 + problem.y0.mean(1, keepdims=True)) / 2)
    rom = jaxrom.LSPG(problem.rhs, basis)
    a1 = jaxrom.solve(rom, a0, [0, dt], dt=dt, scheme=jaxrom.ImplicitEuler()).ys[1]

    def squared_residual(a):
        return ((basis.expand(a - a0) - dt * problem.rhs(0.0, basis.decode(a), None)) ** 2).sum()

    slope = jax.jit(jax.grad(squared_residual))
    assert np.linalg.norm(slope(a1)) < 1e-7 * np.linalg.norm(slope(a0))
