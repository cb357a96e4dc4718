"""Folded models of standard problems, on small meshes. Errors are at a held-out parameter."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.models import fem_heat, vortex
from jaxrom.analysis import fluctuation_error

MODELS = {"vortex": (vortex(32), 0.1), "fem_heat": (fem_heat(18), 0.01)}
CASES = [("vortex", "tensor"), ("vortex", "folded"), ("fem_heat", "folded")]
SAVES = 26


@functools.cache
def runs(name):
    model, dt = MODELS[name]
    ts = model.ts[:SAVES]
    every = [model.train[0], model.train[2], model.train[-1], model.test]
    return [jaxrom.solve(model.rhs, model.y0, ts, dt=dt / 2, args=args) for args in every]


@functools.cache
def folded(name, method):
    train = runs(name)[:-1]
    rom = jaxrom.Galerkin(MODELS[name][0].rhs, jaxrom.pod(train, rank=8, center=True))
    return jaxrom.hyperreduce(rom, train, method=method)


def predict(name, rom, args=None):
    model, dt = MODELS[name]
    args = model.test if args is None else args
    return jaxrom.solve(rom, rom.basis.encode(model.y0), model.ts[:SAVES], dt=dt, args=args)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_accuracy(name, method):
    fast, size = folded(name, method), MODELS[name][0].y0.size
    assert fluctuation_error(fast.basis, predict(name, fast), runs(name)[-1]) < 1e-2
    rows = fast.sample.rows
    assert (rows.size == 0) == (method == "tensor") and rows.size <= sum(fast.sample.counts) < 80
    assert ((rows >= 0) & (rows < size)).all() and np.array_equal(rows, fast.sample.stencil)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_the_compiled_program_holds_no_array_of_size_n(name, method):
    model, dt = MODELS[name]
    arrays, rest = eqx.partition(folded(name, method), eqx.is_array)

    def solve(arrays, a0, args):
        rom = eqx.combine(arrays, rest)
        return jaxrom.solve(rom, a0, model.ts[:SAVES], dt=dt, args=args, throw=False).ys

    program = jax.jit(solve).lower(arrays, np.zeros(8), model.test).as_text()
    sizes = {
        int(size)
        for shape in re.findall(r"tensor<((?:\d+x)+)", program)
        for size in shape.split("x")[:-1]
    }
    assert "while" in program and SAVES in sizes
    assert max(sizes) < 200 and "32x32x" not in program and "fft" not in program


def test_gradient_matches_a_batch_of_differences():
    fast = folded("fem_heat", "folded")

    def final(mu):
        return jnp.sum(predict("fem_heat", fast, mu).ys[-1] ** 2)

    below, above = jax.vmap(final)(3.5 + jnp.array([-1e-5, 1e-5]))
    np.testing.assert_allclose(jax.grad(final)(3.5), (above - below) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(("name", "method"), CASES[::2])
def test_save_and_load_keep_trained_matrices(name, method, tmp_path):
    built = folded(name, method)
    fast = eqx.tree_at(
        lambda x: x.sample.fold.rate.matrices[1], built, replace_fn=lambda x: 1.01 * x
    )
    jaxrom.save(tmp_path / "model.npz", fast)
    loaded = jaxrom.load(tmp_path / "model.npz", fast.rhs)
    found, expected, other = (
        x(0.1, np.ones(8), MODELS[name][0].test) for x in (loaded, fast, built)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert not np.allclose(found, other, rtol=1e-6)


SIZE = 300
X = 2 * np.pi * np.arange(SIZE) / SIZE


def rusanov(t, u, nu):
    """Burgers with a global wave speed, and a drag by the mean energy."""
    right = jnp.roll(u, -1)
    flux = (u**2 + right**2) / 4 - (jnp.max(abs(u)) / 2 + nu / X[1]) * (right - u)
    return (jnp.roll(flux, 1) - flux) / X[1] - 0.3 * jnp.mean(u**2) * u


@functools.cache
def burgers():
    ts = np.linspace(0, 1, 26)
    *train, test = (
        jaxrom.solve(rusanov, 0.5 + np.sin(X), ts, dt=1e-3, args=nu) for nu in (0.06, 0.1, 0.08)
    )
    return jaxrom.pod(train, rank=8, center=True), train, test


@pytest.mark.parametrize(
    "kind", [functools.partial(jaxrom.APG, tau=0.01), jaxrom.LSPG], ids=["APG", "LSPG"]
)
def test_a_global_maximum_and_a_mean_between_terms(kind):
    basis, train, test = burgers()
    fast = jaxrom.hyperreduce(kind(rusanov, basis), train, method="folded")
    found = jaxrom.solve(fast, basis.encode(test.ys[0]), test.ts, dt=0.01, args=test.args)
    assert fluctuation_error(basis, found, test) < 2e-3
    assert max(fast.sample.counts) < SIZE / 4 and not fast.sample.fold.program.whole_operations


def test_sweep_and_tune_of_a_tensor_apg():
    (model, dt), train = MODELS["vortex"], runs("vortex")[:-1]
    fast = jaxrom.hyperreduce(
        jaxrom.APG(model.rhs, jaxrom.pod(train, rank=3), 0.01), train, method="tensor"
    )
    a0, ts = fast.basis.encode(model.y0), model.ts[:SAVES]
    batch = jaxrom.sweep(fast, a0, ts, dt=dt, args=[1e-3, model.test])
    np.testing.assert_allclose(batch.ys[1], predict("vortex", fast).ys, atol=1e-10)
    tuned = jaxrom.tune(fast, train, dt=dt, steps=3)
    assert tuned.losses.min() < tuned.losses[0]
