import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom.core.warnings import CostWarning
from jaxrom.restriction.stacked import restrict_stacked
from tests.restriction.operations import CELLS, OPERATIONS, SHAPE, V

Y = np.random.default_rng(0).uniform(1, 2, 200)


def diffusion(t, y, nu):
    return nu * jnp.diff(jnp.pad(y, 1, constant_values=t), 2)


def assert_matches(part, rhs, args):
    expected = rhs(0.3, jnp.asarray(Y), args)
    for member, (rows, stencil) in enumerate(zip(part.rows, part.stencils, strict=True)):
        assert_allclose(part(member, 0.3, Y[stencil], args), expected[rows], atol=1e-12)
        assert_array_equal(part.on_rows(member, Y[stencil]), Y[rows])


@pytest.mark.parametrize("names", np.array_split(list(OPERATIONS), 8), ids=" + ".join)
def test_every_operation_keeps_values_and_derivatives_on_each_set_alone(names, rng):
    def rhs(t, u, p):
        return sum(OPERATIONS[name](t, u, p) for name in names)

    def point():
        field = rng.uniform(1, 2, SHAPE[1:])
        return rng.uniform(), rng.uniform(-1, 1, SHAPE), {"field": field, "rate": rng.uniform()}

    # Of unlike sizes; one has the corners, and one a whole cell.
    sets = [np.array([0, V * CELLS - 1]), 65 + CELLS * np.arange(V), np.array([37])]
    sets += list(rng.integers(0, V * CELLS, (9, 2)))
    _, y, args = point()
    part = restrict_stacked(rhs, y, sets, args=args)
    assert part.stencils.shape[1] < 0.8 * part.union.stencil.size

    def on_sets(t, y, p):
        states = y.ravel()[part.stencils]
        return jax.vmap(lambda i, state: part(i, t, state, p))(jnp.arange(len(sets)), states)

    def derivatives(function):
        def run(point, direction, weights):
            return jax.jvp(function, point, direction), jax.vjp(function, *point)[1](weights)

        return jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})

    inputs = point(), point(), rng.standard_normal(part.rows.shape)
    found = derivatives(on_sets)(*inputs)
    expected = derivatives(lambda t, y, p: rhs(t, y, p).ravel()[part.rows])(*inputs)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-12 * (1 + np.abs(theirs).max()), equal_nan=False)


def test_a_stencil_is_that_of_its_own_rows():
    part = restrict_stacked(diffusion, Y, [np.array([7, 50]), np.array([120])], args=1.0)
    assert_array_equal(part.rows, [[7, 50], [120, 120]])
    assert_array_equal(part.stencils, [[6, 7, 8, 49, 50, 51], [119, 120, 121, 121, 121, 121]])
    assert_matches(part, diffusion, 2.0)


def test_global_operation_is_evaluated_whole_and_right():
    def rhs(t, y, nu):
        return diffusion(t, y, nu) * y.max() + jnp.fft.ifft(1j * jnp.fft.fft(y)).imag

    with pytest.warns(CostWarning, match="evaluated whole"):
        part = restrict_stacked(rhs, Y, [np.array([0, 50]), np.array([199])], args=1.0)
    assert_matches(part, rhs, 2.0)


def test_restriction_by_hand_is_evaluated_on_the_union():
    def by_hand(rows):
        return rows[::-1], lambda t, y, args: -(y[::-1] ** 2)

    def rhs(t, y, args):
        return -(y**2)

    part = restrict_stacked(rhs, Y, [np.array([3, 50]), np.array([9])], by_hand=by_hand)
    assert_matches(part, rhs, None)


def test_changed_index_array_is_still_refused():
    def rhs(t, y, neighbours):
        return y[neighbours] - y

    neighbours = jnp.roll(jnp.arange(200), 1)
    part = restrict_stacked(rhs, Y, [np.array([3]), np.array([9])], args=neighbours)
    rate = jax.jit(lambda args: part(1, 0.0, Y[part.stencils[1]], args))
    assert_allclose(rate(neighbours), Y[8] - Y[9])
    with pytest.raises(Exception, match="other index arrays"):
        rate(neighbours[::-1]).block_until_ready()
