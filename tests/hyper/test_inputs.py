"""Evaluators with signals and tables of other lengths, and with fields in args."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Signal

X, TS = np.linspace(0, 1, 40), np.linspace(0, 1, 21)


def rod(y, power):
    return 20 * jnp.diff(jnp.pad(y, 1), 2) - y**3 + power * np.sin(np.pi * X**2)


def by_signal(t, y, u):
    return rod(y, u(t) + u(t - 0.1))


def by_table(t, y, table):
    return rod(y, jnp.interp(t, table["t"], table["u"]))


def signal(seed, count=21, held=False):
    return Signal(np.linspace(0, 1, count), np.random.default_rng(seed).random(count), held)


def table(seed, count=21):
    return {"t": (own := signal(seed, count)).knots, "u": own.values}


def model(rhs, every_args):
    runs = [jaxrom.solve(rhs, 0 * X, TS, dt=0.0125, args=args) for args in every_args]
    return jaxrom.Galerkin(rhs, jaxrom.pod(runs, rank=4)), runs


@pytest.mark.parametrize("method", ["gappy", "folded", "tensor"])
@pytest.mark.parametrize(
    ("rhs", "trained", "others"),
    [
        (by_signal, [signal(0), signal(1, 11, True)], [signal(2, 90), signal(3, 3, True)]),
        (by_table, [table(0), table(1)], [table(2, 90), table(3, 3)]),
    ],
    ids=["signal", "table"],
)
def test_any_length_gives_the_whole_meshs_rate(method, rhs, trained, others):
    rom, runs = model(rhs, trained)
    fast = jaxrom.hyperreduce(rom, runs, tol=1e-6, method=method)
    a = rom.basis.encode(runs[0].ys[9])
    for args in others:
        found, expected = (jax.jit(lambda args, x=x: x(0.37, a, args))(args) for x in (fast, rom))
        np.testing.assert_allclose(found, expected, atol=1e-2 * abs(expected).max())


def test_local_bases_take_any_length():
    rom, runs = model(by_signal, [signal(0), signal(1)])
    local = jaxrom.Galerkin(by_signal, jaxrom.spaces.local(rom.basis, runs, rank=2, count=2))
    fast, a = jaxrom.hyperreduce(local, runs), rom.basis.encode(runs[0].ys[9])
    same = Signal(np.linspace(0, 1, 41), signal(0)(np.linspace(0, 1, 41)))
    np.testing.assert_allclose(fast(0.37, a, same), fast(0.37, a, signal(0)), atol=1e-12)


def test_a_length_that_was_folded_into_the_matrices_is_refused():
    def rhs(t, y, table):
        return rod(y, jnp.interp(t, table["t"], table["u"]) / len(table["u"]))

    rom, runs = model(rhs, [table(0), table(1)])
    with pytest.raises(ValueError, match="other terms than those that were folded"):
        jaxrom.hyperreduce(rom, runs, method="tensor")(0.3, np.ones(4), table(2, 30))


def test_a_sampled_fields_gradient_is_right_along_the_training_fields(rng, tmp_path):
    def rhs(t, y, k):
        return 20 * jnp.diff(k * jnp.diff(jnp.pad(y, 1))) + 1

    shapes = np.cos(np.outer([0, 3, 6], np.linspace(0, 1, 41)))
    fields = 0.8 + 0.1 * rng.uniform(-1, 1, (5, 3)) @ shapes
    rom, runs = model(rhs, fields)
    jaxrom.save(tmp_path / "fast.npz", jaxrom.hyperreduce(rom, runs))
    fast, a = jaxrom.load(tmp_path / "fast.npz", rhs), rom.basis.encode(runs[0].ys[9])
    found, whole = (jax.grad(lambda k, x=x: x(0.0, a, k)[0])(fields[0]) for x in (fast, rom))
    along = shapes.T @ np.linalg.lstsq(shapes.T, whole)[0]
    assert np.linalg.norm(found - along) < 0.03 * np.linalg.norm(along)


def test_a_folded_source_keeps_its_gradient_in_every_direction(rng):
    rom, runs = model(lambda t, y, f: rod(y, 0) + f, rng.random((3, 40)))
    fast = jaxrom.hyperreduce(rom, runs, method="folded")
    found = jax.grad(lambda f: fast(0.0, np.ones(4), f)[0])(np.ones(40))
    np.testing.assert_allclose(found, rom.basis.modes[0], atol=1e-12)
