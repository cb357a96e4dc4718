import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrom import restrict
from tests.restriction.operations import CELLS, OPERATIONS, SHAPE, V, surrogate


def assert_restricts(names, seed, whole_cells=False):
    """Values, tangents and cotangents in t, y and args equal the full function's.

    A warning is an error in the tests, so nothing is evaluated whole either.
    """
    rng = np.random.default_rng(seed)

    def rhs(t, u, p):
        for name in names:
            u = OPERATIONS[name](t, u, p)
        return u

    def point():
        field = rng.uniform(1, 2, SHAPE[1:])
        return rng.uniform(), rng.uniform(-1, 1, SHAPE), {"field": field, "rate": rng.uniform()}

    rows = np.append(rng.integers(0, V * CELLS, 9), [0, V * CELLS - 1])
    if whole_cells:
        rows = np.add.outer(CELLS * np.arange(V), rows % CELLS).ravel()
    _, y, args = point()
    part = restrict(rhs, y, rows, args=args)

    def derivatives(function):
        def run(point, direction, weights):
            return jax.jvp(function, point, direction), jax.vjp(function, *point)[1](weights)

        return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})

    inputs = point(), point(), rng.standard_normal(rows.size)
    found = derivatives(lambda t, y, p: part(t, y.ravel()[part.stencil], p))(*inputs)
    expected = derivatives(lambda t, y, p: rhs(t, y, p).ravel()[rows])(*inputs)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-12 * (1 + np.abs(theirs).max()), equal_nan=False)
    return part


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_exact_and_local(name):
    assert assert_restricts([name], seed=0).stencil.size < V * CELLS / 2


@settings(max_examples=20)
@given(
    names=st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=5),
    seed=st.integers(0, 999),
    whole_cells=st.booleans(),
)
def test_random_compositions(names, seed, whole_cells):
    assert_restricts(names, seed, whole_cells)


GATHERS = {
    "clamped": lambda u, at: u[:, at],
    "filled": lambda u, at: u.at[:, at].get(mode="fill", fill_value=7.0),
    "two axes": lambda u, at: u[at % 3, at[::-1]] * np.ones((3, 1)),
    "batched": lambda u, at: jnp.take_along_axis(u, np.stack([at, at + 1, at - 2]), 1, mode="clip"),
    "windows": lambda u, at: (
        jax.vmap(lambda i: jax.lax.dynamic_slice(u, (0, i), (3, 2)))(at)[..., 1].T
    ),
}


@pytest.mark.parametrize("name", GATHERS)
def test_a_gather_takes_the_entries_that_jax_does(name, rng):
    def rhs(t, u, _):
        return GATHERS[name](u, np.array([2, -1, 7, 4, -9]))

    y = rng.standard_normal((3, 5))
    part = restrict(rhs, y, np.arange(y.size))
    expected = jax.jit(rhs)(0.0, y, None)
    np.testing.assert_array_equal(part(0.0, y.ravel()[part.stencil]), np.ravel(expected))


def test_custom_rule_holds_for_second_derivatives(rng):
    y, rows = rng.standard_normal(SHAPE), np.array([5, 200])
    part = restrict(lambda t, u, p: surrogate(u), y, rows)

    def second(function):
        def first(y):
            return jax.jvp(function, (y,), (jnp.cos(y),))[1].sum()

        return jax.jit(jax.grad(first))(y)

    expected = second(lambda y: surrogate(y).ravel()[rows])
    assert_allclose(second(lambda y: part(0.0, y.ravel()[part.stencil])), expected, atol=1e-14)
