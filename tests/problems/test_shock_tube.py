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
