import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.spaces import curved
from tests.spaces.fronts import TS, front, full, held_out_error, large_basis, run, runs


def network(inputs, outputs, activation=jnp.tanh):
    return eqx.nn.MLP(inputs, outputs, 32, 2, activation, key=jax.random.key(0))


@pytest.fixture(scope="module")
def neural():
    return curved(large_basis().truncate(30), runs(), rank=4, tail=network(4, 26), steps=2000)


@pytest.mark.parametrize("is_complex", [False, True])
def test_quadratic_tail_finds_a_paraboloid_wherever_its_large_coordinates_are(is_complex, rng):
    def points(count):
        a, b = rng.standard_normal((2, count)) + (1j * rng.random((2, count)) if is_complex else 0)
        return np.stack([0.1 * abs(a) ** 2, 5 * a, 0.2 * a * b - 0.1 * b + 0.3, 3 * b], axis=1)

    zs = points(50)
    space = curved(jaxrom.Basis(np.eye(4, dtype=zs.dtype)), zs, rank=2, damping=0)
    held_out = points(5)
    assert_allclose(jax.vmap(space.nearest)(held_out), held_out, atol=1e-12)


def test_zero_tail_gives_the_linear_model():
    basis = large_basis().truncate(12)
    space = curved(basis, runs(), rank=8)
    flat = eqx.tree_at(lambda space: space.tail.coefficients, space, replace_fn=jnp.zeros_like)
    found = run(jaxrom.APG(front, flat, 1e-3), ts=TS[:10]).ys
    linear = run(jaxrom.APG(front, basis.truncate(8), 1e-3), ts=TS[:10]).ys
    assert_allclose(found, np.pad(linear, [(0, 0), (0, 4)]), atol=1e-10)


def test_network_follows_a_front_with_four_unknowns(neural):
    linear = held_out_error(jaxrom.Galerkin(front, large_basis().truncate(4)))
    fast = jaxrom.hyperreduce(jaxrom.Galerkin(front, neural), runs())
    assert held_out_error(fast) < linear / 3


def test_gradient_reaches_the_tail(neural):
    def misfit(factor):
        space = eqx.tree_at(lambda s: s.tail.layers[0].weight, neural, replace_fn=factor.__mul__)
        zs = run(jaxrom.Galerkin(front, space), jaxrom.Euler(), ts=TS[:6]).ys
        return jnp.sum((zs - neural.basis.encode(full(1.1).ys[:6])) ** 2)

    one = jnp.ones(())
    difference = (misfit(one + 1e-6) - misfit(one - 1e-6)) / 2e-6
    assert_allclose(jax.grad(misfit)(one), difference, rtol=1e-5)


def test_tensors_serve_a_curved_space():
    space = curved(large_basis().truncate(5), runs(), rank=3)
    rom, z = jaxrom.APG(front, space, 1e-3), space.basis.encode(full(1.1).ys[9])
    exact = jaxrom.hyperreduce(rom, runs(), method="tensor")
    assert_allclose(*(eqx.filter_jit(each)(0.0, z, jnp.array(1.1)) for each in (exact, rom)))


def test_files(neural, tmp_path):
    path, z = tmp_path / "saved.npz", neural.basis.encode(full(1.1).ys[9])
    quadratic = curved(neural.basis, runs(), rank=4)
    jaxrom.save(path, quadratic)
    assert_array_equal(jaxrom.load(path).nearest(z), quadratic.nearest(z))

    jaxrom.save(path, jaxrom.LSPG(front, neural))
    loaded = jaxrom.load(path, front, like=network(4, 26))
    assert_array_equal(loaded.space.nearest(z), neural.nearest(z))
    with pytest.raises(ValueError, match="like="):
        jaxrom.load(path, front)
    with pytest.raises(ValueError, match="saved with another tail"):
        jaxrom.load(path, front, like=network(4, 26, jax.nn.gelu))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rank": 50}, "at most 49"),
        ({"damping": -1.0}, "damping"),
        ({"tail": "cubic"}, 'or be "quadratic"'),
        ({"tail": jnp.sin}, "hold arrays to fit"),
        ({"tail": network(3, 46)}, r"MLP\(4, 46.*fails"),
        ({"tail": network(4, 1)}, r"MLP\(4, 46.*returns"),
        ({"tail": network(4, 46), "optimizer": optax.sgd(1e9), "steps": 9}, "learning rate"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        curved(**{"basis": large_basis(), "data": runs(), "rank": 4} | changes)
