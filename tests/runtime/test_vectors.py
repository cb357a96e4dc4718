"""Forms of a small model's step that use a CPU's vectors give the values of the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.runtime.kernel import calls_no_library
from jaxrom.runtime.members_last import with_members_last
from jaxrom.runtime.shaping import shaped
from jaxrom.runtime.stored import stored
from tests.codegen import plants

EPS = np.finfo(float).eps
power = shaped(lambda operands: jax.jit(jax.lax.pow)(*operands), vector_powers=True)


def test_a_vector_power_is_within_its_bound_of_libms(rng):
    x, y = np.exp(rng.normal(size=10**4) * np.geomspace(1e-6, 50, 10**4)), rng.uniform(-3, 3, 10**4)
    assert "vector_pow" in str(jax.make_jaxpr(power)((x, y)))
    assert (abs(jax.jit(power)((x, y)) / x**y - 1) <= 2 * (1 + abs(y * np.log(x))) * EPS).all()


def test_a_vector_power_has_libms_special_values():
    values = np.array([0.0, 0.5, 1, 2, 3, 2**53, 1e300, np.inf, np.nan])
    x, y = np.meshgrid(*2 * [np.r_[values, -values]])
    found, wanted = jax.jit(power)((x, y)), jax.lax.pow(x, y)
    np.testing.assert_allclose(found, wanted, 1e-12)
    assert (np.signbit(found) == np.signbit(wanted))[~np.isnan(wanted)].all()


def test_a_vector_power_has_the_derivatives_and_the_batches_of_pow(rng):
    x, ys = np.r_[0, rng.random(19)], np.array([2.5, 3.0])

    def derivatives(function):
        total = jax.value_and_grad(lambda x, y: function((x, y)).sum(), (0, 1))
        return jax.jit(jax.vmap(total, (None, 0)))(x, ys)

    jax.tree.map(
        np.testing.assert_allclose, derivatives(power), derivatives(lambda z: z[0] ** z[1])
    )


def test_members_last_equal_members_first(rng):
    tensor, rows = rng.normal(size=(3, 4, 5)), np.array([2, 0, 2])

    def whole(pair):
        own, (a, square) = jnp.cos(pair[0]), pair[1]

        def step(x):
            products = [
                square @ tensor[:, :, 0].T,
                jnp.einsum("ij,jik->jki", square[:, :3], tensor),
            ]
            looped = jax.lax.fori_loop(0, 2, lambda _, y: square @ y, x)
            return [
                *products,
                stored(jax.nn.relu(own * x))[rows],
                looped,
                jnp.ones(2) + tensor[0, 0, 0],
            ]

        return with_members_last(step)(a), step(a)

    inputs = rng.normal(size=6), (rng.normal(size=(6, 4)), rng.normal(size=(6, 4, 4)))
    found, wanted = jax.jit(jax.vmap(whole))(inputs)
    jax.tree.map(np.testing.assert_allclose, found, wanted)


@pytest.mark.parametrize("scheme", [jaxrom.RK4(), jaxrom.Rosenbrock(refresh=3)], ids=repr)
def test_chunks_of_a_small_model_on_threads_equal_single_solves(scheme):
    rom, ks = plants.hyperreduced("folded"), np.r_[np.linspace(1, 3, 69), -1e4]
    a0, options = rom.basis.encode(plants.Y0), {"dt": 0.05, "scheme": scheme}
    every = [plants.inputs(0, k) for k in ks]
    runs = jaxrom.sweep(rom, a0, plants.TS, args=every, progress=False, **options)
    for i in (0, 40, 68, 69):
        one = jaxrom.solve(rom, a0, plants.TS, args=every[i], throw=False, **options)
        assert runs.status[i] == one.status
        if i < 69:
            np.testing.assert_allclose(runs.ys[i], one.ys, 1e-9, 1e-12)


def test_lapack_and_callbacks_keep_a_program_off_threads():
    functions = jnp.sin, jnp.linalg.inv, lambda x: jax.pure_callback(np.sin, x, x)
    traces = [jax.make_jaxpr(function)(np.eye(2)).jaxpr for function in functions]
    assert list(map(calls_no_library, traces)) == [True, False, False]
