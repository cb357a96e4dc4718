"""`steady`: roots that are known, failures that are named, and implicit derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxrom
from jaxrom import steady
from jaxrom.core.trees import as_real_vector
from jaxrom.core.warnings import ToleranceWarning
from jaxrom.integrate.linear_solvers import sparsity_of


def laplacian(u):
    p = jnp.pad(u, 1)
    return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) * (len(u) + 1) ** 2


def bratu(t, u, strength):
    return laplacian(u) + strength * jnp.exp(u)


def reversible(t, y, k):
    return (k * y[1] - y[0]) * jnp.array([1.0, -1.0])


@pytest.mark.parametrize(
    ("rhs", "y0", "root"),
    [
        (lambda t, y, _: 1e-12 * (1 - y), 0.0, 1),
        (lambda t, y, _: -jnp.log(y), 10.0, 1),
        (lambda t, y, _: -jnp.arctan(y - 3), 40.0, 3),
        (lambda t, y, _: 8 - y**3, 0.0, 2),  # Its Jacobian is singular at the guess.
        (lambda t, y, _: y**3 - 2 * y + 2, 0.0, -1.769292354238631),  # Newton's method cycles.
        (lambda t, y, _: 1 - y, 1.0, 1),
        (lambda t, y, _: (1 + 2j) - y * abs(y) ** 2, 1 + 0j, (1 + 2j) / 5 ** (1 / 3)),
        (lambda t, y, _: jnp.array([1e9 - y[0], 1e-27 - y[1] ** 3]), [0, 1e-6], [1e9, 1e-9]),
    ],
)
def test_roots_whatever_the_units(rhs, y0, root):
    found = steady(rhs, y0)
    assert found.ok
    np.testing.assert_allclose(found.y, root, rtol=1e-9)


@pytest.mark.parametrize("rhs", [lambda t, y, _: 1 + y**2, lambda t, y, _: 1 + jnp.sqrt(abs(y))])
def test_no_root_is_a_failure_with_its_residual(rhs):
    with pytest.warns(ToleranceWarning, match="residual is still 1"):
        found = steady(rhs, 0.5)
    assert not found.ok and 1 <= found.stats["residual"] < 1.3 and np.isfinite(found.y)


def test_a_guess_outside_the_domain_is_named():
    with pytest.warns(ToleranceWarning, match="NaN or inf at y0"):
        assert steady(lambda t, y, _: -jnp.log(y), -1.0).status == jaxrom.Status.BLOW_UP


def test_what_is_conserved_stays_and_has_its_derivative():
    found = steady(reversible, [3.0, 0.0], args=2.0)
    assert found.ok and found.stats["singular"]
    np.testing.assert_allclose(found.y, [2, 1], rtol=1e-7)
    by_start, by_rate = jax.grad(lambda y0, k: steady(reversible, y0, args=k).y[0], (0, 1))(
        jnp.array([3.0, 0.0]), 2.0
    )
    np.testing.assert_allclose([*by_start, by_rate], [2 / 3, 2 / 3, 1 / 3], rtol=1e-5)


@pytest.mark.parametrize("size", [30, 400])
def test_insulated_heat_keeps_its_mean(size, rng):
    y0 = rng.random(size)
    found = steady(lambda t, y, _: 0.37 * jnp.diff(jnp.pad(y, 1, mode="edge"), 2), y0)
    assert found.ok
    np.testing.assert_allclose(found.y, y0.mean(), rtol=1e-6)


@pytest.mark.parametrize(("n", "solver"), [(6, "auto"), (20, "auto"), (12, "krylov")])
def test_gradients_agree_with_differences(n, solver):
    def peak(strength):
        return steady(bratu, np.zeros((n, n)), args=strength, solver=solver).y.max()

    difference = float(peak(5.001) - peak(4.999)) / 0.002
    assert jax.grad(peak)(5.0) == pytest.approx(difference, rel=1e-5)
    assert jax.jit(jax.jacfwd(peak))(5.0) == pytest.approx(difference, rel=1e-5)


def test_a_value_that_is_closed_over_has_its_gradient():
    def mean(load):
        return steady(lambda t, u, _: laplacian(u) + load, np.zeros((20, 20))).y.mean()

    assert jax.grad(mean)(3.0) == pytest.approx(mean(1.0))


@pytest.mark.parametrize("n", [5, 16])
def test_batches_equal_single_solves_and_one_failure_stops_no_other(n):
    y0, strengths = np.zeros((n, n)), np.array([1.0, 9.0, 5.0])
    batch = jaxrom.sweep(bratu, y0, None, args=strengths)
    assert batch.ok.tolist() == [True, False, True]
    np.testing.assert_allclose(batch[2].y, steady(bratu, y0, args=5.0).y, rtol=1e-9)
    mapped = jax.vmap(lambda x: steady(bratu, y0, args=x).y)(strengths[::2])
    np.testing.assert_allclose(mapped, batch.y[::2], rtol=1e-9)


@pytest.mark.parametrize("projection", [jaxrom.Galerkin, jaxrom.LSPG])
def test_a_reduced_model_finds_a_state_that_its_basis_holds(projection):
    states = np.stack([steady(bratu, np.zeros((8, 8)), args=x).y for x in (1.0, 3.0, 5.0)])
    basis = jaxrom.pod(states, rank=3)
    found = steady(projection(bratu, basis), np.zeros(3), args=3.0)
    assert found.ok
    np.testing.assert_allclose(basis.decode(found.y), states[1], rtol=1e-7)


def test_a_map_has_a_fixed_point_and_signals_are_read_at_zero():
    stepper = jaxrom.Stepper(lambda t, y, u: -0.5 * y + u(t), 0.1)
    assert steady(stepper, 0.0, args=jaxrom.Signal([0, 1], [3.0, 9.0])).y == pytest.approx(2)


MATRIX = scipy.sparse.random_array((300, 300), density=0.01, rng=0)


@pytest.mark.parametrize(
    ("rhs", "y", "args"),
    [
        (bratu, np.zeros((17, 17)), 0.0),
        (lambda t, y, c: jnp.where(y > 0, jnp.roll(y, 1), jnp.roll(y, -7)) * c, np.zeros(300), 0.0),
        (lambda t, y, A: A @ y**2 - y, np.zeros(300), BCOO.from_scipy_sparse(MATRIX)),
        (lambda t, y, _: y.at[MATRIX.row].add(jnp.tanh(y[MATRIX.col])), np.zeros(300), None),
        (lambda t, y, _: jnp.convolve(y, np.array([1.0, 0, -1]), "same"), np.zeros(300), None),
        (
            lambda t, y, _: {"u": y["v"][::-1], "v": y["u"]},
            dict.fromkeys("uv", np.zeros(150)),
            None,
        ),
    ],
)
def test_the_pattern_holds_the_jacobian_at_any_state_and_little_more(rhs, y, args, rng):
    sparsity, (x, restore) = (
        sparsity_of((rhs,), y, jaxrom.core.inputs.as_args(args)),
        as_real_vector(y),
    )
    args = 2.0 if isinstance(args, float) else args

    def function(x):
        return as_real_vector(rhs(0.0, restore(x), args))[0]

    x = jnp.asarray(rng.standard_normal(x.size))
    values = sparsity.values(jax.linearize(function, x)[1], x)
    found = scipy.sparse.csc_array((values, sparsity.rows, sparsity.starts)).toarray()
    exact = jax.jacfwd(function)(x)
    np.testing.assert_allclose(found, exact, atol=1e-12)
    assert len(values) <= 2 * np.count_nonzero(exact) + x.size


@pytest.mark.parametrize(
    "rhs", [lambda t, y, _: 1 - y - y.mean(), lambda t, y, _: 0.5 - jnp.sort(y)]
)
def test_a_function_with_no_pattern_is_solved_all_the_same(rhs):
    y0 = np.linspace(0, 1, 400)
    assert sparsity_of((rhs,), y0, None) is None
    np.testing.assert_allclose(steady(rhs, y0).y, 0.5)
