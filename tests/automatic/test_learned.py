"""`reduce` from a step, from data alone, and from a function that nothing else makes cheap."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxrom
from jaxrom.analysis import fluctuation_error
from jaxrom.core.warnings import ExtrapolationWarning, ToleranceWarning
from tests.automatic.setups import change_policy

reduce = functools.partial(jaxrom.reduce, progress=False)
SIZE, DT = 48, 0.01
X, K = 2 * np.pi * np.arange(SIZE) / SIZE, np.arange(SIZE // 2 + 1)
Y0, TS = 0.5 + np.sin(X), np.linspace(0, 1, 51)
VISCOSITIES, NEW = (0.1, 0.15, 0.2, 0.25, 0.3), 0.17


def imex(t, u, nu):
    explicit = jnp.fft.rfft(u) - 0.5j * DT * K * jnp.fft.rfft(u**2)
    return jnp.fft.irfft(explicit / (1 + DT * nu * K**2))


STEPPER = jaxrom.Stepper(imex, DT)


@functools.cache
def runs_of(model, **options):
    return [jaxrom.solve(model, Y0, TS, args=nu, **options) for nu in (*VISCOSITIES, NEW)]


def error(best, full):
    reduced = best.solve(full.ys[0], full.ts, args=full.args)
    return float(fluctuation_error(best.rom.basis, reduced, full))


def test_from_data_alone_it_is_an_ordinary_model_that_loads_with_no_function(tmp_path):
    *runs, new = runs_of(STEPPER)
    jaxrom.save(tmp_path / "best.npz", reduce(None, runs))
    best = jaxrom.load(tmp_path / "best.npz")
    assert best.ok and error(best, new) < 0.01
    assert 1 / 3 < best.estimate_error(Y0, TS, args=NEW) / error(best, new) < 3
    assert math.isnan(best.speedup) and "unknown with no full model" in repr(best)
    assert 0 < best.spline_error < 0.01 and "cannot ask a full model" in repr(best)
    assert "held-out error" not in repr(best).splitlines()[1]
    with pytest.warns(ExtrapolationWarning, match="is above"):
        batch = best.sweep(Y0, TS, args=[NEW, 0.4], progress=False)
    np.testing.assert_allclose(batch[0].ys, best.solve(Y0, TS, args=NEW).ys, atol=1e-12)

    def last(nu):
        return best.solve(Y0, TS, args=nu).ys[-1, 0]

    slope = (last(NEW + 1e-5) - last(NEW - 1e-5)) / 2e-5
    assert float(jax.grad(last)(NEW)) == pytest.approx(float(slope), rel=1e-5)


def test_a_stepper_is_learned_and_its_step_checks_the_estimate(tmp_path):
    def limited(t, u, p):
        return jnp.minimum(imex(t, u, 0.2) + DT * p[0] * p[1], 2.5)

    model = jaxrom.Stepper(limited, DT)
    training = np.array([[0.2, 0.2], [2, 0.2], [0.2, 2], [0.8, 0.8], [0.5, 1], [1, 0.5]])
    best = reduce(model, [jaxrom.solve(model, Y0, TS, args=p) for p in training])
    assert best.ok and best.rom.sample.method == "learned" and "its own step" in best.baseline
    jaxrom.save(path := tmp_path / "best.npz", best)
    corner = np.array([2.0, 2.0])
    with pytest.warns(ExtrapolationWarning, match="defect"):
        assert jaxrom.load(path, model).estimate_error(Y0, TS, args=corner) == np.inf
    assert "cannot ask" in repr(jaxrom.load(path))


def test_a_stepper_that_is_told_to_is_projected():
    *runs, new = runs_of(STEPPER)
    best = reduce(STEPPER, runs, projection=jaxrom.Galerkin)
    assert best.ok and isinstance(best.rom, jaxrom.Galerkin) and error(best, new) < 0.01


H = 1 / (SIZE + 1)
MASS = H / 6 * sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
STIFFNESS = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE)) / H


@functools.cache
def factored(conductivity):
    return splu((MASS + DT * conductivity * STIFFNESS).tocsc())


@pytest.mark.parametrize("source", [lambda t: 1.0, lambda t: np.sin(9 * t)])
def test_finite_elements_in_scipy_are_reduced_from_a_problem(source):
    def backward_euler(t, u, conductivity):
        return factored(conductivity).solve(MASS @ (u + DT * (source(t + DT) - u**2)))

    model = jaxrom.Stepper(backward_euler, DT)
    problem = jaxrom.Problem(model, np.sin(X / 2), TS, train_args=np.linspace(0.1, 0.3, 9))
    best = reduce(problem)
    assert best.ok and error(best, problem.solve(args=NEW)) < 0.01 and best.speedup > 0
    errors = best.estimate_error(problem.y0, TS, args=[NEW, 0.22])
    assert (errors < 0.01).all()
    with pytest.raises(ValueError, match=r"projection= is for .* cannot trace this step"):
        reduce(problem, projection=jaxrom.Galerkin)


def test_a_solve_that_depends_on_the_state_is_learned_only_on_a_large_mesh(monkeypatch):
    def rhs(t, u, nu):
        matrix = jnp.eye(SIZE) + 0.1 * jnp.outer(u, u) / SIZE
        return jnp.linalg.solve(matrix, (imex(t, u, nu) - u) / DT)

    *runs, new = runs_of(rhs, dt=DT)
    with pytest.warns(jaxrom.warnings.CostWarning):
        assert reduce(rhs, runs).rom.sample.method != "learned"
    change_policy(monkeypatch, learned_from_size=SIZE)
    best = reduce(rhs, runs)
    assert best.rom.sample.method == "learned" and error(best, new) < 0.01
    assert "samples of the full model" in repr(best)


def test_motion_that_the_state_does_not_fix_is_a_no_that_says_what_may_be_missing(rng):
    def run(nu):  # Each run has a forcing of its own, which is not in its args.
        signal = np.sin(np.outer(TS, rng.uniform(5, 30, 2)))
        return jaxrom.Solution(TS, signal @ np.array([np.sin(X), np.cos(X)]), nu)

    with pytest.warns(ToleranceWarning, match=r"NOT met \(closure\).* velocities .* forcing"):
        best = reduce(None, list(map(run, VISCOSITIES)))
    assert not best.ok and best.error > 0.1


def test_data_that_the_step_does_not_reproduce_is_a_mismatch():
    runs = [jaxrom.Solution(run.ts, run.ys, 3 * run.args) for run in runs_of(STEPPER)]
    with pytest.warns(ToleranceWarning, match="mismatch"):
        assert reduce(STEPPER, runs).cause == "mismatch"
