"""What cannot be folded is said, and what was folded in is never silently changed."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import CostWarning, InactiveTermWarning
from tests.folding import compositions
from tests.folding.compositions import N, X, cg, random_setting, reads_a_profile

A = np.array([0.3, -1, 0.5, 0.2])


def fold(rhs, args=0.7, kind=jaxrom.Galerkin, **options):
    basis, run = random_setting(args=args)
    rom = kind(rhs, basis)
    return jaxrom.hyperreduce(rom, run, **options), rom


def rate(model, args=0.9):
    return eqx.filter_jit(lambda model, args: model(0.3, A, args))(
        model, jax.tree.map(jnp.asarray, args)
    )


@pytest.mark.parametrize(
    ("rhs", "options", "message"),
    [
        (lambda t, u, nu: u * jnp.tanh(u), {}, r'tanh at \S*test_refusals.py:\d+.*"folded"'),
        (lambda t, u, nu: u + jnp.exp(nu * X), {"kind": jaxrom.LSPG}, "only Galerkin"),
        (lambda t, u, nu: (u**16) ** 4, {}, "fewer modes"),
        (lambda t, u, nu: cg(u, maxiter=1), {}, "stops early"),
        (lambda t, u, nu: u, {"rank": 3}, "samples nothing"),
        (lambda t, u, nu: u, {"method": "folded", "rows": np.arange(8)}, "not rows of the state"),
        (lambda t, u, nu: jnp.log(u), {"method": "folded"}, "log at .* NaN or inf"),
    ],
)
def test_mistakes(rhs, options, message):
    with pytest.raises(ValueError, match=message):
        fold(rhs, **({"method": "tensor"} | options))


@pytest.mark.parametrize(
    ("rhs", "name"),
    [
        (lambda t, u, nu: jnp.sort(jnp.cumsum(u**2)) - nu * u, "sort"),
        (lambda t, u, nu: cg(u, maxiter=1) - nu * u, "custom_linear_solve"),
    ],
)
def test_what_cannot_be_folded_warns_and_stays_right(rhs, name):
    with pytest.warns(CostWarning, match=f"evaluated whole: .*{name} at .*py:"):
        fast, rom = fold(rhs, method="folded", rows=np.arange(N))
    np.testing.assert_allclose(rate(fast), rate(rom), atol=1e-12)


def test_a_term_that_the_data_never_activates_is_reported():
    size = 500
    run = jaxrom.Solution(np.arange(4.0), np.random.default_rng(0).uniform(size=(4, size)))
    rom = jaxrom.Galerkin(lambda t, u, _: jnp.maximum(u - 5, 0) - u, jaxrom.pod(run, rank=2))
    with pytest.warns(InactiveTermWarning, match="max at .* zero on all the data"):
        fast = jaxrom.hyperreduce(rom, run, method="folded")
    np.testing.assert_allclose(fast(0.0, A[:2]), -A[:2])


def test_a_frozen_field_is_refused_if_it_changes():
    def rhs(t, u, args):
        return args["nu"] * jnp.cumsum(args["field"] * u**2)

    args = {"nu": 0.7, "field": np.cos(X)}
    fast, rom = fold(rhs, args, method="tensor")
    np.testing.assert_allclose(rate(fast, args | {"nu": 2.0}), rate(rom, args | {"nu": 2.0}))
    changed = args | {"field": np.sin(X)}
    with pytest.raises(ValueError, match="not the one that was folded"):
        fast(0.0, A, changed)
    with pytest.raises(Exception, match="not the one that was folded"):
        rate(fast, changed)
    with pytest.raises(ValueError, match=r"^args\['field'\] is not the one .* Build the model"):
        jaxrom.solve(fast, A, [0, 0.1], dt=0.1, args=changed)
    with pytest.raises(ValueError, match="no derivative with respect to it"):
        jax.grad(lambda args: fast(0.0, A, args).sum())(args)


def test_a_field_that_differs_between_the_runs_stays_free():
    basis, run = random_setting(args=np.cos(X))
    runs = [run, jaxrom.Solution(run.ts, run.ys, args=np.sin(X))]
    rom = jaxrom.Galerkin(lambda t, u, field: jnp.cumsum(field * u + field), basis)
    fast = jaxrom.hyperreduce(rom, runs, method="folded", rows=np.arange(N))
    np.testing.assert_allclose(rate(fast, X), rate(rom, X), atol=1e-12)


class Growth(eqx.Module):
    gain: jax.Array
    profile: jax.Array

    def __call__(self, t, u, args):
        return self.gain * self.profile * u**2


def test_a_module_keeps_its_scalars_free_and_its_basis_fixed():
    fast, rom = fold(Growth(jnp.array(2.0), jnp.cos(X)), method="tensor")
    doubled = dataclasses.replace(fast, rhs=Growth(jnp.array(4.0), jnp.cos(X)))
    np.testing.assert_allclose(rate(doubled), 2 * rate(rom))
    with pytest.raises(ValueError, match="not the one that was folded"):
        dataclasses.replace(fast, rhs=Growth(jnp.array(2.0), jnp.sin(X)))(0.0, A, 0.7)
    with pytest.raises(ValueError, match="another basis"):
        dataclasses.replace(fast, basis=jaxrom.Basis(rom.basis.modes[::-1]))


def test_a_fold_is_refused_on_any_other_basis():
    modes, weights = np.array([np.cos(X), np.sin(X), np.sin(2 * X)]), 2 + np.cos(X)
    rom = jaxrom.Galerkin(lambda t, u, nu: u**2, jaxrom.Basis(modes, weights=weights))
    fast = jaxrom.hyperreduce(rom, random_setting()[1], method="tensor")
    dataclasses.replace(fast, basis=jaxrom.Basis(modes.copy(), weights=weights))
    for other in (
        jaxrom.Basis(modes * [[1], [1], [-1]], weights=weights),
        jaxrom.Basis(modes[[0, 2, 1]], weights=weights),
        jaxrom.Basis(modes),
        jaxrom.Basis(modes, weights=weights, center=np.sin(3 * X)),
    ):
        with pytest.raises(ValueError, match="another basis"):
            dataclasses.replace(fast, basis=other)


def test_a_fold_keeps_its_constants_in_memory_and_in_a_pickle(monkeypatch):
    fast, _ = fold(reads_a_profile, method="folded")
    before, pickled = rate(fast), pickle.dumps(fast)
    for twin in (pickle.loads(pickled), copy.deepcopy(fast)):
        np.testing.assert_array_equal(rate(twin), before)
    monkeypatch.setattr(compositions, "PROFILE", np.sin(X))
    np.testing.assert_array_equal(rate(fast), before)
    with pytest.raises(pickle.UnpicklingError, match="reads other values"):
        pickle.loads(pickled)
