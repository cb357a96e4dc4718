"""Flags and integers in `args`, arrays that change after they were handed over, and memory."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.runtime.stale import cached_traces
from tests.folding.compositions import N, X, random_setting

A, ROWS = np.array([0.3, -1, 0.5, 0.2]), np.arange(N)


def build(rhs, every_args, method):
    basis, run = random_setting()
    runs = [jaxrom.Solution(run.ts, run.ys, args=args) for args in every_args]
    rom = jaxrom.Galerkin(rhs, basis)
    return jaxrom.hyperreduce(rom, runs, method=method, rows=ROWS), rom


def step(rom, args):
    return jaxrom.solve(rom, A, [0, 0.1], dt=0.1, args=args, scheme=jaxrom.Euler()).ys[-1]


def switched(t, u, p):
    source = jnp.where(p["on"], 1.0, 0.0) * np.cos(X)
    return p["count"] * u.reshape(p["lines"], -1)[::-1].ravel() + source


@pytest.mark.parametrize("method", ["gappy", "folded"])
def test_flags_and_integers_may_differ_between_the_runs(method, tmp_path):
    every = [{"on": True, "count": 1, "lines": 2}, {"on": False, "count": 2, "lines": 2}]
    fast, rom = build(switched, every, method)
    jaxrom.save(tmp_path / "model.npz", fast)
    other = {"on": False, "count": 3, "lines": 2}
    for model in (fast, jaxrom.load(tmp_path / "model.npz", switched)):
        np.testing.assert_allclose(model(0.0, A, other), rom(0.0, A, other), atol=1e-9)
    with pytest.raises(ValueError, match=r"^args\['lines'\] is 3, .* fixed value 2. Build a"):
        step(fast, other | {"lines": 3})


@pytest.mark.parametrize("values", [(True, False), ("upwind", "")])
def test_a_python_branch_that_differs_between_the_runs_is_named(values):
    with pytest.raises(ValueError, match=r"^args\['kind'\] is .* Build a model for each value"):
        build(lambda t, u, p: u if p["kind"] else -u, [{"kind": x} for x in values], "folded")


@pytest.mark.parametrize("method", ["gappy", "folded"])
def test_arrays_that_change_in_place_leave_the_model_as_it_was(method, tmp_path):
    def rhs(t, u, p):
        return p["field"] * u[p["next"]]

    args = {"field": np.cos(X), "next": np.roll(ROWS, 1)}
    original = jax.tree.map(np.copy, args)
    fast, _ = build(rhs, [args], method)
    before = step(fast, original)
    args["field"] *= 2
    args["next"][:] = 0
    jaxrom.save(tmp_path / "model.npz", fast)
    np.testing.assert_array_equal(step(fast, original), before)
    loaded = jaxrom.load(tmp_path / "model.npz", rhs)
    np.testing.assert_allclose(0.1 * loaded(0.0, A, original), before - A)
    with pytest.raises(ValueError, match=r"^args\['next'\] has changed"):
        step(fast, original | {"next": args["next"]})


def with_a_field(t, u, field):
    return field * jnp.tanh(u)


@pytest.mark.parametrize("method", ["gappy", "folded"])
def test_a_dropped_model_is_freed_with_its_programs(method):
    fast, _ = build(with_a_field, [np.cos(X)], method)
    step(fast, np.cos(X))
    sample = fast.sample
    code = weakref.ref(sample.fold.program if method == "folded" else sample.part.derived)
    assert code().programs
    del fast, sample
    gc.collect()
    assert code() is None


@pytest.mark.parametrize("method", ["regression", "folded"])
def test_another_rank_compiles_only_its_check(method, compiles):
    _, run = random_setting(args=1.0)
    basis = jaxrom.pod(run, rank=4)
    first, second = (jaxrom.Galerkin(with_a_field, basis.truncate(rank)) for rank in (3, 4))
    with cached_traces():
        jaxrom.hyperreduce(first, run, method=method, rank=5)
        compiles.clear()
        jaxrom.hyperreduce(second, run, method=method, rank=6)
    assert len(compiles) <= 2, compiles
