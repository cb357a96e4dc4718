import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import analysis
from tests import models
from tests.analysis.systems import SIZE, TS, flow, linear, random_system, seeds


def saturating(t, y, matrix):
    """Its Lipschitz constant is at most ‖A‖ + 1/2."""
    return matrix @ y - jnp.tanh(y) / 2


def run(rom, full):
    reduced = jaxrom.solve(rom, rom.basis.encode(full.ys[0]), full.ts, dt=0.005, args=full.args)
    return reduced, np.asarray(analysis.error_history(rom.basis, reduced, full, against="full"))


@pytest.mark.parametrize("method", ["galerkin", "apg"])
@settings(max_examples=8)
@given(seed=seeds, symmetric=st.booleans(), in_span=st.booleans())
def test_the_bound_lies_above_the_error_and_is_not_vacuous(method, seed, symmetric, in_span):
    matrix, basis, y0 = random_system(seed, symmetric)
    rom = (
        jaxrom.APG(saturating, basis, 0.1)
        if method == "apg"
        else jaxrom.Galerkin(saturating, basis)
    )
    full = jaxrom.solve(saturating, y0 + 0.2 * (not in_span), TS / 2, dt=0.005, args=matrix)
    errors, kappa = run(rom, full)[1], np.linalg.norm(matrix, 2) + 0.5
    bound = analysis.error_bound(rom, full, lipschitz=kappa)
    assert (errors <= bound.values + 1e-12).all()
    if in_span:  # An error that is there from the start decays, which κ cannot know.
        assert (bound.values[1:21] < 2.5 * errors[1:21]).all()
        assert bound.values[-1] < 30 * errors[-1]
    assert bound.is_estimate == (method == "apg")


def test_norms_are_those_of_the_inner_product(rng):
    matrix, _, y0 = random_system(1, False)
    mass = models.spd_matrix(rng, SIZE)
    full = jaxrom.Solution(TS[:3], flow(matrix, y0, TS[:3]), matrix)
    basis = jaxrom.Basis(rng.standard_normal((3, SIZE)), weights=mass)
    rom, root = jaxrom.APG(linear, basis, 0.3), np.linalg.cholesky(mass).T
    galerkin = basis.modes.T @ basis.dual_modes
    projector = galerkin + 0.3 * galerkin @ matrix @ (np.eye(SIZE) - galerkin)
    bound = analysis.error_bound(rom, full)
    for found, operator in ((bound.lipschitz, matrix), (bound.projector_norm, projector)):
        assert_allclose(found, np.linalg.norm(root @ operator @ np.linalg.inv(root), 2), rtol=1e-6)
    dropped = root @ (np.eye(SIZE) - projector) @ matrix @ full.ys.T
    assert_allclose(bound.residuals, np.linalg.norm(dropped, axis=0))
    assert bound.is_estimate
    assert not analysis.error_bound(rom, full, lipschitz=9).is_estimate
    assert analysis.error_bound(rom, full, lipschitz=1e9).values[-1] == np.inf


def test_lspg_has_an_oblique_projector():
    matrix, basis, y0 = random_system(2, False)
    full, rom = (
        jaxrom.Solution(TS[:2], flow(matrix, y0, TS[:2]), matrix),
        jaxrom.LSPG(linear, basis),
    )
    bound = analysis.error_bound(rom, full, lipschitz=4, dt=0.2, scheme=jaxrom.ImplicitEuler())
    modes = basis.modes.T
    test = modes - 0.2 * matrix @ modes
    projector = modes @ np.linalg.solve(test.T @ modes, test.T)
    assert_allclose(bound.projector_norm, np.linalg.norm(projector, 2), rtol=1e-6)


def test_complex_states_need_no_complex_derivative():
    def rhs(t, y, args):
        return 1j * abs(y) ** 2 * y

    full = jaxrom.Solution([0.0], np.array([[2j, 1, 0.5]]))
    bound = analysis.error_bound(jaxrom.Galerkin(rhs, jaxrom.pod(full, rank=1)), full)
    assert_allclose([bound.lipschitz, bound.projector_norm], [3 * 2**2, 1], rtol=1e-6)


@given(seeds, st.booleans())
def test_the_indicator_bounds_the_error_of_a_dissipative_system(seed, symmetric):
    matrix, basis, y0 = random_system(seed, symmetric)
    rom = jaxrom.Galerkin(saturating, basis)
    reduced, errors = run(rom, jaxrom.solve(saturating, y0, TS / 2, dt=0.005, args=matrix))
    indicator = analysis.error_indicator(rom, reduced)
    assert (errors <= indicator + 1e-12).all() and indicator[-1] < 3 * errors[-1]


def test_the_indicator_says_which_variable_is_poorly_resolved():
    def rhs(t, y, args):
        return jnp.array([[1.0, 0.0], [1.0, 2 * t]])

    basis = jaxrom.Basis(np.array([[[1.0, 0], [0, 0]], [[0, 0], [1, 0]]]))
    reduced = jaxrom.Solution(TS, np.zeros((len(TS), 2)))
    each = analysis.error_indicator(jaxrom.LSPG(rhs, basis), reduced, variable_axis=0)
    assert_allclose(each, np.stack([0 * TS, TS**2], axis=1), atol=1e-14)


def test_a_hyper_reduced_model_counts_its_sampling_error():
    full = models.burgers_run()
    rom = jaxrom.Galerkin(models.burgers, jaxrom.pod(full, rank=8))
    fast = jaxrom.hyperreduce(rom, full, rank=3)
    reduced, errors = run(fast, full)
    bound = analysis.error_bound(fast, full)
    assert bound.projector_norm > 1.1 and (errors <= bound.values + 1e-12).all()
    sampled, whole = (analysis.error_indicator(model, reduced)[-1] for model in (fast, rom))
    assert whole < errors[-1] < 3 * sampled


def test_bad_input_is_refused():
    matrix, basis, y0 = random_system(0, True)
    full, rom = jaxrom.Solution([0.0], y0[None], matrix), jaxrom.Galerkin(linear, basis)

    def callback(t, y, args):
        return jax.pure_callback(np.negative, jax.typeof(y), y)

    with pytest.raises(TypeError, match="Pass lipschitz="):
        analysis.error_bound(jaxrom.Galerkin(callback, basis), full)
    with pytest.raises(ValueError, match="lipschitz must"):
        analysis.error_bound(rom, full, lipschitz=-1)
    with pytest.raises(ValueError, match=r"at t = 0\.0 holds NaN"):
        analysis.error_bound(rom, jaxrom.Solution([0.0], y0[None], np.nan * matrix))
    with pytest.raises(TypeError, match="one run"):
        analysis.error_bound(rom, [full, full])
    with pytest.raises(TypeError, match="Galerkin, APG or LSPG"):
        analysis.error_indicator(basis, full)
    with pytest.raises(ValueError, match=r"basis\.encode"):
        analysis.error_indicator(rom, full)
