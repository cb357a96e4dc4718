import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom import restrict

N = 200
Y = np.random.default_rng(0).uniform(1, 2, N)
ROWS = np.array([150, 0, 7, 7])


def diffusion(t, y, nu):
    return nu * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))


def assert_matches(part, rhs, y, args, t=0.3):
    expected = ravel_pytree(rhs(t, y, args))[0][part.rows]
    assert_allclose(
        part(t, ravel_pytree(y)[0][part.stencil], args), expected, rtol=1e-12, atol=1e-13
    )


def test_stencil_is_exactly_what_the_rows_depend_on():
    assert_array_equal(
        restrict(diffusion, Y, ROWS, args=1.0).stencil, [0, 1, 6, 7, 8, 149, 150, 151, 199]
    )
    sod = jaxrom.problems.sod(100)
    stencil = restrict(sod.rhs, sod.y0, [0, 150]).stencil
    assert_array_equal(stencil, np.add.outer([0, 100, 200], [0, 1, 49, 50, 51]).ravel())


def test_zeros_of_a_known_kernel_are_no_dependence():
    laplace = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])
    part = restrict(
        lambda t, y, _: jax.scipy.signal.convolve2d(y, laplace, "same"), Y.reshape(20, 10), [55]
    )
    assert_array_equal(part.stencil, [45, 54, 55, 56, 65])


def test_rows_that_depend_on_no_state():
    def rhs(t, y, args):
        return y.at[0].set(jnp.sin(t))

    part = restrict(rhs, Y, [0])
    assert part.stencil.size == 0
    assert_matches(part, rhs, jnp.asarray(Y), None)


def test_pytree_state_with_real_complex_and_scalar_leaves():
    def rhs(t, y, args):
        wave = 1j * y["gain"] * diffusion(t, y["wave"], y["heat"])
        return {"wave": wave, "heat": jnp.abs(y["wave"]) ** 2, "gain": y["heat"][3]}

    y = {"wave": np.exp(1j * Y), "heat": Y, "gain": 2.0}
    assert_matches(restrict(rhs, y, [0, 5, 300]), rhs, y, None)


class Mesh(eqx.Module):
    neighbours: jax.Array
    conductance: jax.Array

    def __call__(self, t, y, args):
        return self.conductance * (y[self.neighbours].mean(axis=1) - y)


def test_fields_of_a_module_stay_differentiable(rng):
    rhs = Mesh(jnp.asarray(rng.integers(0, N, (N, 3))), jnp.asarray(Y))
    part = restrict(rhs, Y, ROWS)
    found = eqx.filter_grad(lambda part: part(0.0, Y[part.stencil]).sum())(part)
    expected = eqx.filter_grad(lambda rhs: rhs(0.0, Y, None)[ROWS].sum())(rhs)
    assert_allclose(found.function.conductance, expected.conductance, atol=1e-14)
    assert part.stencil.size <= 12


def test_index_arrays_in_args_are_followed_and_may_not_change(rng):
    def rhs(t, y, args):
        return args["matrix"] @ y[args["order"]]

    args = {"matrix": sparse.BCOO.fromdense(np.diag(Y)), "order": rng.permutation(N)}
    part = restrict(rhs, Y, ROWS, args=args)
    assert part.stencil.size == 3
    assert_matches(part, rhs, Y, args | {"matrix": 2.0 * args["matrix"]})
    other = args | {"order": np.arange(N)}
    with pytest.raises(ValueError, match=r"args\['order'\] has changed"):
        part(0.0, Y[part.stencil], other)
    with pytest.raises(RuntimeError, match="other index arrays"):
        eqx.filter_jit(part)(0.0, Y[part.stencil], other)


def test_python_integers_are_numbers_unless_they_must_be_fixed():
    assert_matches(restrict(diffusion, Y, ROWS, args=1), diffusion, Y, 2.5)
    part = restrict(lambda t, y, n: jnp.concatenate([y[n:], y[:n]]), Y, ROWS, args=2)
    assert_allclose(part(0.0, Y[part.stencil], 2), Y[ROWS + 2])
    with pytest.raises(ValueError, match="fixed value 2"):
        part(0.0, Y[part.stencil], 3)


def test_batches_of_states_and_args():
    part, nus = restrict(diffusion, Y, ROWS, args=1.0), jnp.array([1.0, 3.0])
    found = jax.vmap(lambda nu: part(0.0, nu * Y[part.stencil], nu))(nus)
    assert_allclose(found, np.outer(nus**2, diffusion(0, Y, 1)[ROWS]))


GLOBAL = {
    "fft": lambda t, y, _: jnp.fft.ifft(jnp.arange(N) * jnp.fft.fft(y)).real,
    "dot_general": lambda t, y, _: np.outer(Y, Y) @ y,
    "reduce_max": lambda t, y, _: y / jnp.max(y),
    "cumsum": lambda t, y, _: jnp.cumsum(y),
    "while": lambda t, y, _: jax.lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, y),
    "gather": lambda t, y, _: y[(10 * y).astype(int)],
    "pure_callback": lambda t, y, _: jax.pure_callback(np.flip, y, y),
}


@pytest.mark.parametrize("name", GLOBAL)
def test_global_operation_is_right_and_named_with_its_line(name):
    rhs = GLOBAL[name]
    rhs(0.0, jnp.asarray(Y), None)
    jax.make_jaxpr(lambda y: (jnp.max(y), jnp.cumsum(y), jnp.fft.fft(y)))(Y)  # Fills JAX's caches.
    line = rhs.__code__.co_firstlineno
    with pytest.warns(UserWarning, match=rf"{name} at \S*test_restrict.py:{line}\b.*grows with N"):
        part = restrict(rhs, Y, ROWS)
    assert_matches(part, rhs, jnp.asarray(Y), None)


def test_global_work_on_args_alone_needs_no_warning():
    def rhs(t, y, field):
        return y * jnp.fft.fft(field).real

    part = restrict(rhs, Y, ROWS, args=Y)
    assert_matches(part, rhs, Y, Y**2)
    assert max(leaf.size for leaf in jax.tree.leaves(part.prepare(Y))) == 3


def test_hand_written_restriction_is_used_and_checked():
    def by_hand(rows, shift=1):
        stencil = (rows + np.array([[-shift], [0], [1]])).ravel() % N
        return stencil, lambda t, y, nu: nu * jnp.array([1.0, -2, 1]) @ y.reshape(3, -1)

    assert_matches(restrict(diffusion, Y, ROWS, args=1.0, by_hand=by_hand), diffusion, Y, 2.0)
    with pytest.raises(ValueError, match=r"for row 150.*Check its stencil"):
        restrict(diffusion, np.ones(N), ROWS, args=1.0, by_hand=lambda rows: by_hand(rows, 2))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([3, 200], "index 200, but the state has 200"),
        ([-1], "index -1"),
        ([], "non-empty"),
        (Y > 0, "mask"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(ValueError, match=message):
        restrict(diffusion, Y, rows, args=1.0)


def test_bad_calls():
    part = restrict(diffusion, Y, ROWS, args=1.0)
    with pytest.raises(ValueError, match=r"part\.stencil"):
        part(0.0, Y, 1.0)
    for args in (None, np.ones(2), 1j):
        with pytest.raises(ValueError, match="was built with"):
            part(0.0, Y[part.stencil], args)
