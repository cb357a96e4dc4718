import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.analysis import LinearSystem, spectrum, stable_step
from tests.analysis.systems import linear, random_system, seeds
from tests.models import EXPLICIT

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def test_the_spectrum_is_the_reduced_operators():
    matrix, basis, y0 = random_system(0, False)
    found = spectrum(jaxrom.APG(linear, basis, 0.2), basis.encode(y0), args=matrix)
    expected = np.linalg.eigvals(LinearSystem(matrix, basis).reduced_operator(0.2))
    assert_allclose(np.poly(found), np.poly(expected))
    assert (np.diff(abs(found)) <= 1e-12).all()


def test_arnoldi_finds_the_largest_of_a_full_model():
    rates = -(np.arange(1.0, 501) ** 2)
    model, y = (lambda t, y, args: rates * y), np.ones(500)
    assert_allclose(spectrum(model, y, count=3), rates[:-4:-1])
    assert_allclose(stable_step(model, y, jaxrom.Euler()), 2 / 500**2)


@pytest.mark.parametrize(
    ("scheme", "real", "imaginary"),
    list(zip(EXPLICIT, [2, 2.512745, 2.785294], [0, np.sqrt(3), np.sqrt(8)], strict=True)),
)
def test_the_limits_on_both_axes_are_the_known_ones(scheme, real, imaginary):
    for matrix, limit in ((-np.eye(2), real), (ROTATION, imaginary)):
        assert_allclose(stable_step(linear, np.ones(2), scheme(), args=matrix), limit, atol=1e-5)


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_apg_decays_just_below_the_limit_and_grows_just_above(seed, symmetric):
    matrix, basis, y0 = random_system(seed, symmetric)
    rom, a0 = jaxrom.APG(linear, basis, 0.1), basis.encode(y0)
    limit = stable_step(rom, a0, args=matrix)
    below, above = (
        jaxrom.solve(rom, a0, [0, 500 * dt], dt=dt, args=matrix, throw=False)
        for dt in (0.98 * limit, 1.02 * limit)
    )
    assert np.linalg.norm(below.ys[-1]) < 1e-3 and np.linalg.norm(above.ys[-1]) > 1e3
    assert below.ok and not above.ok


def test_growing_modes_set_no_limit_and_bad_input_is_refused():
    assert stable_step(linear, np.ones(2), args=np.eye(2)) == np.inf
    with pytest.raises(TypeError, match="SSPRK3"):
        stable_step(linear, np.ones(2), jaxrom.BDF2(), args=ROTATION)
    with pytest.raises(ValueError, match="NaN"):
        spectrum(linear, np.ones(2), args=np.nan * ROTATION)
    with pytest.raises(TypeError, match="Galerkin"):
        spectrum(jaxrom.LSPG(linear, jaxrom.Basis(np.eye(2))), np.ones(2))
