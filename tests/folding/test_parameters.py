"""An operation is classed by all of its parameters, and a fold is right away from its data too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import JaxprEqn

import jaxrom
from jaxrom.core.warnings import CostWarning, collected
from jaxrom.folding import expansion, operations, structure
from jaxrom.restriction import planner
from jaxrom.tracing.primitives import UNLISTED, is_listed, kind_of
from tests.folding.compositions import N, X, random_setting

A, NEXT = np.array([0.3, -1, 0.5, 0.2]), np.arange(N) + 1
ROWS = {"tensor": {}, "folded": {"rows": np.arange(N)}, "gappy": {"rows": np.arange(0, N, 2)}}


def build(rhs, method):
    """At nu = 1, where nu, its square and no factor at all are alike."""
    basis, run = random_setting(args=1.0)
    rom = jaxrom.Galerkin(rhs, basis)
    return jaxrom.hyperreduce(rom, run, method=method, **ROWS[method]), rom


def assert_equal_at_another_parameter(fast, rom):
    found, expected = jax.jit(lambda a: (fast(0.3, a, 2.0), rom(0.3, a, 2.0)))(A)
    np.testing.assert_allclose(found, expected, atol=1e-9, equal_nan=False)


def sweeps(step, load):
    return jax.lax.fori_loop(0, 70, lambda i, v: 0.3 * (load + step(i, v)), jnp.zeros(N))


def with_a_boundary_value(i, v):
    padded = jnp.pad(v, 1, constant_values=1.0)
    return padded[2:] + padded[:-2]


AFFINE_STEPS = {
    "boundary value": with_a_boundary_value,
    "counter as a source": lambda i, v: jnp.roll(v, 1) + i * np.cos(X) / 70,
    "branch on the counter": lambda i, v: jax.lax.cond(i < 69, jnp.flip, lambda v: v + 1, v),
    "clamped index": lambda i, v: v[NEXT],
}


@pytest.mark.parametrize("name", AFFINE_STEPS)
def test_a_long_affine_loop(name):
    def rhs(t, u, nu):
        return sweeps(AFFINE_STEPS[name], nu * u + t * u**2)

    assert_equal_at_another_parameter(*build(rhs, "tensor"))


def test_a_loop_that_turns_non_linear_after_its_first_step():
    def rhs(t, u, nu):
        return sweeps(lambda i, v: jax.lax.cond(i == 0, jnp.flip, jnp.tanh, v), u)

    assert structure(rhs, X).degree is None


def test_the_check_sees_a_factor_that_is_right_only_at_the_data(monkeypatch):
    monkeypatch.setattr(expansion, "offsets", lambda op, _: [None] * len(op.outputs))
    with pytest.raises(ValueError, match="not linear enough"):
        build(lambda t, u, nu: sweeps(with_a_boundary_value, nu * u), "tensor")


def test_indices_out_of_range():
    def rhs(t, u, nu):
        dropped = jnp.zeros(N).at[NEXT].add(u * u, mode="promise_in_bounds")
        return nu * (u * u)[NEXT] + dropped + (u**3).at[2 * NEXT].get(mode="fill", fill_value=0)

    assert_equal_at_another_parameter(*build(rhs, "tensor"))
    part = jaxrom.restrict(rhs, X, [0, N - 1], args=1.0)
    expected = jax.jit(rhs)(0.0, X, 2.0)
    np.testing.assert_allclose(part(0.0, X[part.stencil], 2.0), np.asarray(expected)[[0, -1]])


@pytest.mark.parametrize(
    "function",
    [lambda u: u.at[::2].apply(jnp.tanh), lambda u: u.astype(jnp.bfloat16).astype(float)],
    ids=["apply", "rounding"],
)
def test_a_linear_name_with_other_parameters_is_not_linear(function):
    assert structure(lambda t, u, _: function(u), X).degree is None


def test_an_unlisted_operation_is_evaluated_whole():
    def rhs(t, u, _):
        return u.at[::2].apply(jnp.tanh)

    with pytest.warns(CostWarning, match="evaluated whole: scatter at"):
        part = jaxrom.restrict(rhs, X, [2, 3])
    np.testing.assert_allclose(part(0.0, X[part.stencil]), [np.tanh(X[2]), X[3]])
    assert structure(rhs, X).unfoldable


def test_a_parameter_that_no_rule_knows_counts_only_if_it_is_set():
    equation: JaxprEqn = jax.make_jaxpr(jax.lax.cumsum)(X).eqns[0]
    found = [kind_of(equation.replace(params=equation.params | {"new": x})) for x in (None, 1)]
    assert found == ["cumsum", UNLISTED]


def test_every_rule_has_its_parameters_listed():
    assert all(map(is_listed, [*planner._RULES, *operations._LINEAR_IN, *operations.PRODUCTS]))


@pytest.mark.parametrize("method", ["gappy", "folded"])
def test_an_error_is_raised_only_when_it_is_due(method):
    fast, rom = build(lambda t, u, nu: -eqx.error_if(nu, nu < 0.9, "nu is small") * u, method)
    assert_equal_at_another_parameter(fast, rom)
    with pytest.raises(Exception, match="nu is small"):
        jax.block_until_ready(jax.jit(lambda nu: fast(0.0, A, nu))(0.5))


def test_a_branch_that_is_not_taken_calls_nothing():
    calls = []

    def noted(u):
        return jax.pure_callback(lambda u: calls.append(1) or u, jax.typeof(u), u)

    def rhs(t, u, _):
        return jax.lax.cond(t > 5, noted, jnp.negative, u)

    with collected():
        part = jaxrom.restrict(rhs, X, [2])
    np.testing.assert_allclose(part(0.0, X[part.stencil]), [-X[2]])
    assert not calls
