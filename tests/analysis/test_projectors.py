import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.analysis import test_basis
from tests import models
from tests.analysis.systems import linear


@pytest.mark.parametrize("kind", [float, complex])
def test_each_model_matches_its_formula(rng, kind):
    def random(*shape):
        values = rng.standard_normal((2, *shape))
        return values[0] + (1j * values[1] if kind is complex else 0)

    matrix, weights, tau = random(6, 6), rng.uniform(1, 2, 6), np.array([0.1, 0.3])
    basis, a = jaxrom.pod(random(4, 6), rank=2, weights=weights), np.ones(2)
    modes, identity = basis.modes.T, np.eye(6)
    galerkin = weights[:, None] * modes
    fine = identity - modes @ galerkin.conj().T
    expected = [
        (jaxrom.Galerkin(linear, basis), galerkin),
        (jaxrom.APG(linear, basis, tau), galerkin + (matrix @ fine).conj().T @ galerkin * tau),
        (jaxrom.LSPG(linear, basis), weights[:, None] * (identity - 0.2 * matrix) @ modes),
    ]
    for rom, columns in expected:
        assert_allclose(test_basis(rom, a, args=matrix, dt=0.3, scheme=jaxrom.BDF2()), columns.T)


def test_a_hyper_reduced_model_tests_its_rows_only():
    full, point = models.burgers_run(), {"t": 0.2, "args": models.VISCOSITY}
    basis = jaxrom.pod(full, rank=3, center=True)
    a = basis.encode(full.ys[8])
    apg, lspg = (
        jaxrom.hyperreduce(rom, full, rank=4)
        for rom in (jaxrom.APG(models.burgers, basis, 0.05), jaxrom.LSPG(models.burgers, basis))
    )
    rate = models.burgers(0.2, basis.decode(a), models.VISCOSITY)
    assert_allclose(test_basis(apg, a, **point) @ rate, apg(0.2, a, models.VISCOSITY))
    rows, columns = lspg.sample.rows, np.array(test_basis(lspg, a, dt=0.1, **point))
    whole = test_basis(jaxrom.LSPG(models.burgers, basis), a, dt=0.1, **point)
    assert_allclose(columns[:, rows], whole[:, rows])
    assert not np.delete(columns, rows, axis=1).any()


def test_bad_input_is_refused():
    basis, a = jaxrom.Basis(np.array([[1, 2j, 0]])), np.ones(1)

    def callback(t, y, args):
        return jax.pure_callback(np.negative, jax.typeof(y), y)

    with pytest.raises(ValueError, match="Pass dt="):
        test_basis(jaxrom.LSPG(linear, basis), a)
    with pytest.raises(ValueError, match="no complex derivative"):
        test_basis(jaxrom.APG(lambda t, y, args: abs(y) ** 2 * y, basis, 0.1), a)
    with pytest.raises(TypeError, match="custom_jvp"):
        test_basis(jaxrom.APG(callback, basis, 0.1, tangent="finite-difference"), a)
