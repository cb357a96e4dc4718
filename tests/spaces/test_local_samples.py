import functools
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.spaces import local
from jaxrom.spaces.patches import patch_bases
from tests.extensions.every_other_row import EveryOtherRow
from tests.spaces.fronts import DT, TS, Y0, front, full, held_out_error, large_basis, run, runs

MODELS = {
    "Galerkin": jaxrom.Galerkin,
    "APG": lambda rhs, space: jaxrom.APG(rhs, space, 1e-3),
    "LSPG": jaxrom.LSPG,
}


@functools.cache
def space(count=5):
    return local(large_basis(), runs(), rank=12, count=count)


@functools.cache
def sampled(name, method=None):
    options = {"tol": 1e-3} if method == "ecsw" else {"rank": 20, "oversampling": 1.5}
    return jaxrom.hyperreduce(MODELS[name](front, space()), runs(), method=method, dt=DT, **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [("Galerkin", None), ("Galerkin", "ecsw"), ("APG", None), ("LSPG", None), ("LSPG", "gnat")],
)
def test_few_rows_for_each_basis_follow_the_front(name, method):
    fast = sampled(name, method)
    assert fast.sample.part.rows.shape[1] < 0.6 * fast.sample.rows.size
    assert set(fast.sample.rows) <= set(fast.sample.stencil)
    assert held_out_error(fast) < 0.02


def test_padding_changes_no_rate():
    """Each patch gives what a linear model on its basis gives with the same rows."""
    rate_basis = jaxrom.pod(np.gradient(full(1.2).ys, axis=0), rank=14)
    cells = np.sqrt(np.arange(120) * 30).astype(int)  # Of unlike sizes, and so are the samples.
    options = {"rate_basis": rate_basis, "cells": cells}
    two = local(large_basis(), runs(), rank=6, count=2)
    fast = jaxrom.hyperreduce(MODELS["APG"](front, two), runs(), **options)
    for patch, index in enumerate([3, 48]):
        z = large_basis().encode(full(1.2).ys[index])
        assert two.patch_of(z) == patch
        linear = jaxrom.hyperreduce(
            MODELS["APG"](front, patch_bases(two)[patch]), runs(), **options
        )
        expected = linear(0.0, two.locate(z, patch), 1.1) @ two.frames[patch]
        assert_allclose(fast(0.0, z, 1.1), expected, atol=1e-10)


def test_step_is_the_same_for_any_count_and_reads_no_large_array():
    def step(rom):
        def advance(a, patch):
            bound = rom.bind(1.1)
            return a + DT * bound.during(patch)(0.0, a, 1.1), rom.space.next_patch(a, patch)

        return jax.jit(advance).lower(jnp.zeros(12), jnp.int32(0)).as_text()

    many = jaxrom.hyperreduce(jaxrom.Galerkin(front, space(15)), runs(), rank=20, oversampling=1.5)
    texts = step(sampled("Galerkin")), step(many)
    assert texts[1].count("\n") <= 1.1 * texts[0].count("\n")
    for text in texts:
        assert "50x120x" not in text and "x50xf64" not in text


@pytest.mark.parametrize(
    ("name", "scheme"), [("Galerkin", jaxrom.Euler()), ("LSPG", jaxrom.ImplicitEuler())]
)
def test_gradient_passes_through_switches(name, scheme):
    fast, ts = sampled(name), TS[:21:2]

    def path(inflow):
        return run(fast, scheme, inflow, ts).ys

    def size(inflow):
        return jnp.sum(path(inflow)[-1] ** 2)

    assert len(set(fast.space.active(path(1.1)).tolist())) > 1
    difference = (size(1.1 + 1e-6) - size(1.1 - 1e-6)) / 2e-6
    assert_allclose(jax.grad(size)(1.1), difference, rtol=1e-5)


def test_members_of_a_sweep_switch_at_their_own_times():
    fast, inflows = sampled("Galerkin"), [1.0, 1.4]
    swept = jaxrom.sweep(fast, fast.basis.encode(Y0), TS, dt=DT, args=inflows, progress=False)
    assert (fast.space.active(swept.ys[0]) != fast.space.active(swept.ys[1])).any()
    for zs, inflow in zip(swept.ys, inflows, strict=True):
        assert_allclose(zs, run(fast, args=inflow).ys, atol=1e-10)


def test_file_and_pickle(tmp_path):
    fast = sampled("APG")
    jaxrom.save(tmp_path / "model.npz", fast)
    loaded = jaxrom.load(tmp_path / "model.npz", front)
    assert repr(loaded) == repr(fast)
    z = run(fast).ys[30]
    for copy in (loaded, pickle.loads(pickle.dumps(fast))):
        assert_array_equal(copy(0.0, z, 1.1), fast(0.0, z, 1.1))


def test_tune_lowers_the_training_misfit():
    rom = eqx.tree_at(lambda rom: rom.tau, sampled("APG"), jnp.full(12, 1e-4))
    tuned = jaxrom.tune(rom, full(1.2), dt=DT, scheme=jaxrom.Euler(), steps=3, progress=False)
    assert min(tuned.losses) < tuned.losses[0]


def test_as_a_term_of_diffrax():
    fast = sampled("Galerkin")
    z0, saves = fast.basis.encode(Y0), diffrax.SaveAt(ts=TS)
    steps = diffrax.PIDController(rtol=1e-5, atol=1e-5)
    options = {"args": 1.1, "saveat": saves, "stepsize_controller": steps}
    zs = diffrax.diffeqsolve(diffrax.ODETerm(fast), diffrax.Bosh3(), 0, 1, DT, z0, **options).ys
    found = jaxrom.Solution(TS, jax.vmap(fast.space.nearest)(zs))
    assert jaxrom.analysis.fluctuation_error(fast.basis, found, full(1.1)) < 0.02


def test_poor_samples_give_one_warning():
    rom = jaxrom.Galerkin(front, space())
    with pytest.warns(jaxrom.warnings.SamplingWarning, match="of 5 local bases") as raised:
        jaxrom.hyperreduce(rom, runs(), rows=np.arange(0, 120, 8), tol=1e-6)
    assert len(raised) == 1


def test_refusals():
    rom = jaxrom.Galerkin(front, space())
    with pytest.raises(ValueError, match=r"every-other-row cannot serve local bases.*'gappy'"):
        jaxrom.hyperreduce(rom, runs(), method=EveryOtherRow)
    start = jaxrom.Solution(TS[:3], full(1.0).ys[:3], 1.0)
    with pytest.raises(ValueError, match="No snapshot of the data comes near local basis 1"):
        jaxrom.hyperreduce(rom, start)
    sample = sampled("Galerkin").sample
    assert jaxrom.Galerkin(front, space(), sample=sample).sample is sample
    for other in (large_basis(), local(large_basis(), runs(), rank=12, count=5, overlap=1)):
        with pytest.raises(ValueError, match="fitted to other local bases"):
            jaxrom.Galerkin(front, other, sample=sample)


def test_own_restriction_is_saved_and_comes_back_through_like(tmp_path):
    def by_hand(rows):
        return np.arange(Y0.size), lambda t, y, inflow: front(t, y, inflow)[rows]

    rom = jaxrom.hyperreduce(jaxrom.Galerkin(front, space(2)), runs(), rank=20, by_hand=by_hand)
    jaxrom.save(file := tmp_path / "rom.npz", rom)
    for like in (rom, by_hand):
        assert_array_equal(run(jaxrom.load(file, front, like=like)).ys, run(rom).ys)
