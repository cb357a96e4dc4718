"""What a user of diffrax already has is taken as it is."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.core.solution import as_runs
from jaxrom.integrate import driver

TERM = diffrax.ODETerm(lambda t, y, _: -y * jnp.arange(4))
Y0, TS = jnp.ones(4), np.linspace(0, 1, 5)


def theirs(y0=Y0, **options):
    options = {"saveat": diffrax.SaveAt(ts=TS), "max_steps": 16} | options
    return diffrax.diffeqsolve(TERM, diffrax.Euler(), 0, 1, 0.125, y0, **options)


def test_a_term_and_a_solution(tmp_path):
    run, step = theirs(), {"dt": 0.125, "scheme": jaxrom.Euler()}
    assert_allclose(jaxrom.solve(TERM, Y0, TS, **step).ys, run.ys)
    assert_allclose(jaxrom.sweep(TERM, [Y0], TS, over="y0", progress=False, **step).ys[0], run.ys)
    assert jaxrom.Problem(TERM, Y0, TS, 0.125).rhs is TERM.vector_field
    assert_allclose(jaxrom.analysis.spectrum(TERM, Y0), [-3, -2, -1, 0], atol=1e-12)
    assert jaxrom.restrict(TERM, Y0, [2]).stencil.tolist() == [2]

    jaxrom.save(tmp_path / "rom", jaxrom.Galerkin(TERM, jaxrom.pod([run], rank=4)))
    rom = jaxrom.load(tmp_path / "rom", TERM)
    small = jaxrom.solve(rom, rom.basis.encode(Y0), TS, **step)
    assert jaxrom.analysis.fluctuation_error(rom.basis, small, run) < 1e-12


def test_solutions_with_unused_room_in_a_batch_or_that_failed():
    (run,) = as_runs(theirs(saveat=diffrax.SaveAt(t0=True, steps=True)))
    assert_array_equal(run.ts, np.arange(9) / 8)
    first, second = as_runs(jax.vmap(theirs)(jnp.stack([Y0, 2 * Y0])))
    assert_allclose(second.ys, 2 * first.ys)
    with pytest.raises(ValueError, match="diffrax solve that failed"):
        as_runs(theirs(max_steps=3, throw=False))
    with pytest.raises(TypeError, match="only an ODETerm"):
        jaxrom.solve(diffrax.MultiTerm(TERM, TERM), Y0, TS, dt=0.1)


def test_a_solver_keeps_its_state_through_each_pause(monkeypatch):
    monkeypatch.setattr(driver, "_MOST_GROWTH", 1)  # A pause after every step.
    term, y0 = diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -y[0]])), jnp.array([1.0, 0])
    solver, options = (
        diffrax.ReversibleHeun(),
        {"stepsize_controller": diffrax.PIDController(1e-3, 1e-6)},
    )
    ours = jaxrom.solve(term, y0, [0, 3.0], dt=0.01, scheme=solver, **options)
    unpaused = diffrax.diffeqsolve(term, solver, 0.0, 3.0, 0.01, y0, **options)
    assert_allclose(ours.ys[-1], unpaused.ys[-1], rtol=1e-9)
