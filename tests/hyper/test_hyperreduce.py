import dataclasses
import functools
import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.analysis import fluctuation_error
from tests import models
from tests.models import SIZE, TS, Y0, burgers, burgers_run

N = 397  # A size that nothing else in a compiled program has.
X = 2 * np.pi * np.arange(N) / N
START, TIMES = 1 + np.sin(X), np.linspace(0, 1, 51)
DT = 2e-3
CASES = [
    ("galerkin", "gappy"),
    ("galerkin", "ecsw"),
    ("apg", "gappy"),
    ("lspg", "collocation"),
    ("lspg", "gnat"),
    ("lspg", "ecsw"),
]


def waves(t, u, speed):
    left, right, dx = jnp.roll(u, 1), jnp.roll(u, -1), 2 * np.pi / N
    return speed * (left**2 - right**2) / (4 * dx) + 0.03 * (left - 2 * u + right) / dx**2


@functools.cache
def run(speed):
    return jaxrom.solve(waves, START, TIMES, dt=DT, args=speed)


def model(kind, rhs, basis, tau=0.01):
    if kind == "apg":
        return jaxrom.APG(rhs, basis, tau)
    return (jaxrom.Galerkin if kind == "galerkin" else jaxrom.LSPG)(rhs, basis)


@functools.cache
def pair(kind, method):
    data = [run(0.6), run(1.0)]
    basis = jaxrom.pod(data, rank=10, center=True, weights=2 + np.cos(X))
    rom = model(kind, waves, basis)
    return rom, jaxrom.hyperreduce(rom, data, method=method, dt=0.02)


def predict(rom, speed=0.8, **options):
    return jaxrom.solve(rom, rom.basis.encode(START), TIMES, dt=0.02, args=speed, **options)


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_defaults_are_as_accurate_as_the_parent_at_a_new_parameter(kind, method):
    rom, fast = pair(kind, method)
    parent, error = (fluctuation_error(m.basis, predict(m), run(0.8)) for m in (rom, fast))
    assert type(fast) is type(rom) and error < 2 * parent < 0.01
    assert fast.sample.rows.size < N / 3 and 1 <= fast.sample.condition < 1e3
    assert f"{method}, {fast.sample.rows.size} rows" in repr(fast.sample)


@pytest.mark.parametrize(("kind", "method"), [CASES[2], CASES[3]])
def test_compiled_program_holds_no_array_of_size_n(kind, method):
    def sizes(rom):
        a0 = rom.basis.encode(START)
        work = eqx.filter_jit(lambda m: jaxrom.solve(m, a0, TS, dt=0.02, args=0.8, throw=False).ys)
        return set(re.findall(rf"[<x]{N}x", work.lower(rom).as_text()))

    rom, fast = pair(kind, method)
    assert sizes(rom) and not sizes(fast)


@pytest.mark.parametrize(("kind", "method"), [CASES[0], *CASES[2:5]])
def test_every_row_and_a_complete_basis_give_back_the_parent(kind, method, rng):
    weights = models.spd_matrix(rng, SIZE) if kind == "apg" else rng.uniform(1, 3, SIZE)
    rom = model(kind, burgers, jaxrom.pod(burgers_run(), rank=4, center=True, weights=weights))
    complete = jaxrom.Basis(rng.standard_normal((SIZE, SIZE)))
    fast = jaxrom.hyperreduce(
        rom, burgers_run(), method=method, rows=np.arange(SIZE), rate_basis=complete
    )
    ours, parent = (jaxrom.solve(m, m.basis.encode(Y0), TS, dt=0.05, args=0.1) for m in (fast, rom))
    np.testing.assert_allclose(ours.ys, parent.ys, atol=1e-8)


@pytest.mark.parametrize("scheme", [jaxrom.RK4(), jaxrom.BDF3(), diffrax.Tsit5()], ids=type)
def test_other_schemes(scheme):
    _, fast = pair("apg", "gappy")
    np.testing.assert_allclose(predict(fast, scheme=scheme).ys, predict(fast).ys, atol=0.02)


@pytest.mark.parametrize(("kind", "method"), [CASES[2], CASES[4]])
def test_gradient_matches_a_batch_of_differences(kind, method):
    _, fast = pair(kind, method)

    def value(speed):
        return jnp.sum(predict(fast, speed, throw=False).ys[-1] ** 3)

    low, high = jax.jit(jax.vmap(value))(0.8 + jnp.array([-1e-5, 1e-5]))
    assert jax.jit(jax.grad(value))(0.8) == pytest.approx(float(high - low) / 2e-5, rel=1e-5)


def test_tuning_a_hyper_reduced_model():
    result = jaxrom.tune(pair("apg", "gappy")[1], run(0.8), dt=0.02, steps=3, progress=False)
    assert result.rom.sample is not None and result.losses[result.best] < result.losses[0]


def test_complex_pytree_state_with_cells():
    def rhs(t, y, args):
        u, v = y["u"], y["v"]
        spread = (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * 20
        return {"u": 1j * (spread + abs(u) ** 2 * u) - v * u, "v": abs(u) ** 2 - v}

    x = np.linspace(-6, 6, 80)
    y0 = {"u": 1 / np.cosh(x) + 0j, "v": 0j * x}
    full = jaxrom.solve(rhs, y0, np.linspace(0, 1, 41), dt=5e-3)
    basis = jaxrom.pod(full, rank=6)
    fast = jaxrom.hyperreduce(jaxrom.APG(rhs, basis, 1e-3), full, cells=np.arange(80))
    rows = fast.sample.rows
    assert set(rows[rows < 80]) == set(rows[rows >= 80] - 80) and rows.size < 160
    reduced = jaxrom.solve(fast, basis.encode(y0), full.ts, dt=5e-3)
    assert fluctuation_error(basis, reduced, full) < 5e-3


def test_rank_above_the_snapshots_repeats_no_row():
    rom = jaxrom.Galerkin(lambda t, y, _: -y, jaxrom.pod(burgers_run(), rank=3))
    sample = jaxrom.hyperreduce(rom, burgers_run(), rank=20, selection="deim").sample
    assert len(set(sample.rows)) == len(sample.rows) == 6 and sample.condition < 10


def test_global_operation_warns_and_stays_right():
    def rhs(t, y, viscosity):
        return burgers(t, y, viscosity) - jnp.max(y) * y

    rom = jaxrom.Galerkin(rhs, jaxrom.pod(burgers_run(), rank=4))
    with pytest.warns(UserWarning, match=r"reduce_max at .*test_hyperreduce.py.*grows with N"):
        fast = jaxrom.hyperreduce(rom, burgers_run())
    a = rom.basis.encode(Y0)
    np.testing.assert_allclose(fast(0.0, a, 0.1), rom(0.0, a, 0.1), atol=0.05)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("apg", {"method": "collocation"}, "cannot serve APG, which needs the fine scales"),
        ("galerkin", {"method": "gnat"}, "For Galerkin, method must be one of"),
        ("galerkin", {"rows": [0, 1, 1, 5]}, "3 distinct rows cannot determine 4 modes"),
        ("galerkin", {"rows": [0, 1, 2, 3, 5], "rank": 7}, "5 rows cannot fit 7 modes"),
        ("galerkin", {"rows": [0, 1, 2, 99]}, "index 99, but the state has 24"),
        ("galerkin", {"cells": np.arange(5)}, "cells must be integers"),
        ("galerkin", {"method": "ecsw", "rank": 3}, "ECSW picks its own"),
        ("galerkin", {"oversampling": 0.5}, "oversampling"),
        ("galerkin", {"tol": 0}, "tol"),
        ("lspg", {"method": "gnat"}, "Pass dt="),
    ],
)
def test_mistakes(kind, options, message):
    rom = model(kind, burgers, jaxrom.pod(burgers_run(), rank=4))
    with pytest.raises(ValueError, match=message):
        jaxrom.hyperreduce(rom, burgers_run(), **options)


class Waves(eqx.Module):
    speed: jax.Array

    def __call__(self, t, u, args):
        return waves(t, u, self.speed)


def test_the_fields_of_the_right_hand_side_are_the_ones_that_run():
    def size(rom, speed=0.0):
        return jnp.sum(predict(rom, speed).ys ** 2)

    rom, _ = pair("galerkin", "gappy")
    sampled = jaxrom.hyperreduce(dataclasses.replace(rom, rhs=Waves(jnp.array(1.0))), run(1.0))
    reference = jaxrom.hyperreduce(rom, run(1.0))
    slower = dataclasses.replace(sampled, rhs=Waves(jnp.array(0.9)))
    value, slope = eqx.filter_value_and_grad(size)(slower)
    expected = jax.value_and_grad(size, 1)(reference, 0.9)
    np.testing.assert_allclose([value, slope.rhs.speed], expected, rtol=1e-6)


def test_a_sample_is_refused_by_another_model():
    rom, fast = pair("galerkin", "gappy")
    others = {
        "not fitted for APG": lambda **x: jaxrom.APG(waves, rom.basis, 0.01, **x),
        "not fitted for LSPG": lambda **x: jaxrom.LSPG(waves, rom.basis, **x),
        "another basis": lambda **x: jaxrom.Galerkin(waves, jaxrom.pod(run(1.0), rank=10), **x),
        "another right-hand side": lambda **x: jaxrom.Galerkin(burgers, rom.basis, **x),
    }
    for message, make in others.items():
        with pytest.raises(ValueError, match=message):
            make(sample=fast.sample)
    with pytest.raises(ValueError, match="another right-hand side"):
        predict(eqx.tree_at(lambda rom: rom.rhs, fast, burgers))
    with pytest.raises(TypeError, match="Only hyperreduce"):
        jaxrom.Galerkin(waves, rom.basis, sample=[1, 2])


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_a_sample_can_be_made_from_its_matrices(kind, method, tmp_path):
    rom, fast = pair(kind, method)
    names = "part modes center method condition places projector fit fine_modes weighting prepared"
    fields = {name: getattr(fast.sample, name) for name in names.split()}
    sample = jaxrom.hyper.Sample(*fields.values())
    assert isinstance(sample, jaxrom.hyper.Sample) and sample.method == method
    assert eqx.tree_equal(sample, jaxrom.hyper.Sample(**fields))
    assert dataclasses.replace(sample, method="mine").method == "mine"
    with pytest.raises(ValueError, match="not fitted for"):
        type(rom)(
            waves, rom.basis, **rom.saved(), sample=jaxrom.hyper.Sample(*[*fields.values()][:5])
        )

    def results(sample):
        state = sample.decode(np.linspace(0, 1, rom.basis.rank))
        rate = sample.rate(0.0, state, 0.8)
        if kind == "lspg":
            return sample.weigh(sample.on_rows(state) + rate)
        return sample.fine_scales(rate, None) if kind == "apg" else sample.project(rate)

    np.testing.assert_array_equal(results(sample), results(fast.sample))
    if method in ("gappy", "gnat"):
        jaxrom.save(tmp_path / "model.npz", fast.with_sample(sample))
        loaded = jaxrom.load(tmp_path / "model.npz", waves).sample
        assert loaded.method == method
        np.testing.assert_allclose(results(loaded), results(sample), rtol=1e-12)


def test_a_subclass_of_sample_passes_its_fields_up_in_their_order():
    class Scaled(jaxrom.hyper.Sample):
        factor: float

        def __init__(self, other, factor):
            super().__init__(other.part, other.modes, other.center, 3.0, prepared=None)
            self.factor = factor

    scaled = Scaled(pair("galerkin", "gappy")[1].sample, 2.0)
    assert (scaled.condition, scaled.factor, jaxrom.hyper.Sample.method) == (3.0, 2.0, None)
