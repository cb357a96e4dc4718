import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.analysis import LinearSystem
from tests.analysis.systems import RANK, SIZE, TS, flow, linear, random_system, seeds
from tests.models import spd_matrix

taus = st.sampled_from([0.0, 0.05, 0.2])


@given(seeds, st.booleans(), taus)
def test_the_bound_lies_above_the_error_and_is_not_vacuous(seed, symmetric, tau):
    matrix, basis, y0 = random_system(seed, symmetric)
    system = LinearSystem(matrix, basis)
    reduced = flow(system.reduced_operator(tau), basis.encode(y0), TS)
    errors = np.linalg.norm(reduced - basis.encode(flow(matrix, y0, TS)), axis=1)
    bound = system.error_bound(y0, TS, tau)
    assert (errors <= bound + 1e-12).all()
    skew = np.linalg.cond(np.linalg.eig(system.reduced_operator(tau))[1])
    assert bound.max() < 4 * skew * errors.max()


def test_the_bound_holds_between_two_distant_times():
    matrix, basis, y0 = random_system(0, True)
    system = LinearSystem(matrix, basis)
    sparse, dense = (system.error_bound(y0, np.linspace(2, 7, n))[-1] for n in (2, 501))
    assert 0 < dense <= sparse < 1.2 * dense


@given(seeds, st.booleans())
def test_the_memory_integral_is_the_closure_term(seed, symmetric):
    matrix, basis, y0 = random_system(seed, symmetric)
    system, states, cut = LinearSystem(matrix, basis), flow(matrix, y0, TS), 20
    coordinates = np.asarray(basis.encode(states))
    closure = basis.project(matrix @ states[-1]) - system.reduced_operator() @ coordinates[-1]
    integrand = np.einsum("ijk,ik->ij", system.kernel(TS), coordinates[::-1])
    near, far = (
        scipy.integrate.simpson(integrand[part], x=TS[part], axis=0)
        for part in (slice(cut + 1), slice(cut, None))
    )
    assert_allclose(near + far, closure, atol=1e-6)
    memory = system.memory(y0, TS, TS[cut])
    assert_allclose([memory.near[-1], memory.far[-1]], [near, far], atol=1e-6)
    assert_allclose(memory.far[:cut], 0, atol=1e-12)


@given(seeds, st.booleans(), taus, st.booleans())
def test_near_and_far_bound_each_models_rate_error(seed, symmetric, tau, in_span):
    matrix, basis, y0 = random_system(seed, symmetric)
    y0 = y0 if in_span else y0 + 0.3
    system, states = LinearSystem(matrix, basis), flow(matrix, y0, TS)
    memory, exact = system.memory(y0, TS, tau), basis.project(states @ matrix.T)
    galerkin, apg = (exact - basis.encode(states) @ system.reduced_operator(x).T for x in (0, tau))
    assert_allclose(memory.near + memory.far - memory.modelled, apg, atol=1e-9)
    for rho, bound in ((galerkin, memory.galerkin_bound), (apg, memory.apg_bound)):
        sizes = np.linalg.norm(rho, axis=1)
        assert (sizes <= bound + 1e-9).all() and bound.max() < 3 * sizes.max()


@given(seeds, st.booleans())
def test_a_small_tau_lowers_the_bound_at_the_predicted_rate(seed, symmetric):
    matrix, basis, y0 = random_system(seed, symmetric)
    system, tau = LinearSystem(matrix, basis), 1e-6
    memory = system.memory(y0, [0, 0.5], tau)
    limit = -np.linalg.norm(system.kernel([0])[0] @ basis.encode(flow(matrix, y0, [0.5])[0]))
    assert_allclose((memory.apg_bound - memory.galerkin_bound)[1] / tau, limit, rtol=1e-3)


@given(seeds, st.floats(0.01, 1))
def test_symmetric_eigenvalues_rise_with_tau_and_stay_stable_up_to_the_limits(seed, fraction):
    matrix, basis, _ = random_system(seed, True)
    system, gammas = LinearSystem(matrix, basis), np.linalg.eigvalsh(matrix)
    limits, fine = system.tau_limits(), np.eye(SIZE) - basis.modes.T @ basis.modes
    assert_allclose(limits.any_basis, -gammas[-1] / gammas[0] ** 2, rtol=1e-6)
    largest = np.linalg.eigvalsh(matrix @ fine @ matrix)[-1]
    assert_allclose(limits.this_basis, -gammas[-1] / largest, rtol=1e-6)
    galerkin, apg = (
        np.linalg.eigvalsh(system.reduced_operator(tau))
        for tau in (0, fraction * limits.this_basis)
    )
    assert (galerkin < apg + 1e-12).all() and apg.max() < 0


@pytest.mark.parametrize("kind", [float, complex])
def test_sparse_weighted_and_skewed_agree_with_dense_formulas(rng, kind):
    mass, stiffness = spd_matrix(rng, SIZE), spd_matrix(rng, SIZE).astype(kind)
    modes = rng.standard_normal((RANK, SIZE)).astype(kind)
    if kind is complex:
        modes += 1j * rng.standard_normal((RANK, SIZE))
        stiffness += 0.05j * (np.tri(SIZE) - np.tri(SIZE).T)
    matrix, y0 = -np.linalg.solve(mass, stiffness), rng.standard_normal(SIZE)
    basis, ts = jaxrom.Basis(modes, weights=mass), TS[::25]
    dense, sparse = (LinearSystem(m, basis) for m in (matrix, scipy.sparse.csr_matrix(matrix)))
    a = basis.encode(y0)
    assert_allclose(dense.reduced_operator(0.1) @ a, jaxrom.APG(linear, basis, 0.1)(0, a, matrix))
    assert_allclose(sparse.kernel(ts), dense.kernel(ts), atol=1e-10)
    assert_allclose(sparse.memory(y0, ts, 0.3), dense.memory(y0, ts, 0.3), atol=1e-10)
    assert_allclose(sparse.error_bound(y0, ts, 0.1), dense.error_bound(y0, ts, 0.1))
    gammas = scipy.linalg.eigvalsh(stiffness, mass)
    assert_allclose(sparse.tau_limits().any_basis, gammas[0] / gammas[-1] ** 2, rtol=1e-6)
    fine = matrix - modes.T @ np.asarray(basis.dual_modes) @ matrix
    largest = np.linalg.eigvals(matrix @ fine).real.max()
    assert_allclose(sparse.tau_limits().this_basis, gammas[0] / largest, rtol=1e-6)


def test_bad_input_is_refused(rng):
    matrix, basis, y0 = random_system(0, False)
    system, rod = LinearSystem(matrix, basis), np.diff(np.eye(SIZE), axis=0)
    with pytest.raises(ValueError, match="symmetric"):
        system.tau_limits()
    for unstable in (np.diag(np.arange(SIZE) - 2.5), -0.3 * rod.T @ rod, 0 * matrix):
        with pytest.raises(ValueError, match="to be negative"):
            LinearSystem(unstable, basis).tau_limits()
    with pytest.raises(ValueError, match="must be 8×8"):
        LinearSystem(matrix[1:], basis)
    with pytest.raises(ValueError, match="NaN"):
        LinearSystem(np.nan * matrix, basis)
    with pytest.raises(ValueError, match="center=False"):
        LinearSystem(matrix, jaxrom.Basis(basis.modes, center=y0))
    with pytest.raises(ValueError, match="tau must"):
        system.error_bound(y0, TS, -1.0)
    with pytest.raises(ValueError, match="lags must"):
        system.kernel([1.0, 0.5])
    with pytest.raises(ValueError, match="overflows"):
        LinearSystem(-matrix, basis).error_bound(y0, [0, 1e4])
