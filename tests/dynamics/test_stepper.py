"""A simulator that offers only its step, whether JAX can trace it or not."""

import functools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom import Stepper
from jaxrom.dynamics import AbstractFullModel, as_full_model
from jaxrom.io import cache

DT, Y0, TS = 0.1, np.array([1.0, 2.0, 3.0]), np.linspace(0, 1, 6)
sweep = functools.partial(jaxrom.sweep, progress=False)


def traced(t, y, k):
    return y * jnp.exp(-k * DT)


def in_place(t, y, k):
    y[:] = y * np.exp(-k * DT)
    return y


BUFFER = np.zeros(3)


def one_buffer(t, y, k):
    return np.multiply(y, np.exp(-k * DT), out=BUFFER)


def branching(t, y, k):
    return y.at[:].multiply(jnp.exp(-k * DT)) if y[0] > 0 else y


BOTH = pytest.mark.parametrize("step", [traced, in_place])


def exact(ts, k):
    return np.exp(-k * np.asarray(ts))[:, None] * Y0


@pytest.mark.parametrize("step", [traced, in_place, one_buffer, branching])
def test_the_run_is_that_of_the_step_and_y0_stays(step):
    model, y0 = Stepper(step, DT), Y0.copy()
    run = jaxrom.solve(model, y0, TS, args=2.0)
    assert_allclose(run.ys, exact(TS, 2), rtol=1e-13)
    assert run.ok and run.stats["steps"] == 10 and run.args == 2
    assert_array_equal(y0, Y0)
    assert model.is_traceable(0.0, y0, 2.0) == (step is traced)
    assert_array_equal(jaxrom.solve(pickle.loads(pickle.dumps(model)), y0, TS, args=2.0).ys, run.ys)


@pytest.mark.parametrize("traceable", [True, False])
def test_saves_between_steps_are_of_fourth_order(traceable):
    def error(dt):
        model = Stepper(lambda t, y, _: y * np.exp(-dt), dt, traceable=traceable)
        ts = np.array([0, 0.5 * dt, 0.8 + 0.5 * dt])
        return abs(jaxrom.solve(model, Y0, ts).ys - exact(ts, 1))[1:].max(axis=1)

    assert_allclose(np.log2(error(0.02) / error(0.01)), 4, atol=0.1)


@pytest.mark.parametrize("traceable", [True, False])
def test_the_step_is_called_only_at_whole_steps_and_integers_stay(traceable):
    def step(t, y, _):
        off = abs(t - (2 + y["count"] * 0.25))
        return {"count": y["count"] + 1, "off": y["off"] + off, "x": y["x"] + 0.5}

    y0 = {"count": 0, "off": 0.0, "x": 0}
    for ts in ([2, 2.6, 3.1], [2, 2.5, 3]):
        ys = jaxrom.solve(Stepper(step, 0.25, traceable=traceable), y0, ts).ys
        assert ys["count"].tolist() == [0, 2, 4] and ys["count"].dtype.kind == "i"
        assert not ys["off"].any()
        assert_allclose(ys["x"], 2 * (np.array(ts) - 2))


class Noisy(NamedTuple):
    u: jax.Array
    key: jax.Array


def test_a_key_in_the_state_gives_the_steps_own_noise():
    def step(t, y, size):
        key, own = jax.random.split(y.key)
        return Noisy(y.u + size * jax.random.normal(own, y.u.shape), key)

    y0 = Noisy(Y0, jax.random.PRNGKey(0))
    batch = sweep(Stepper(step, 1.0), y0, [0, 2], args=[0.5, 1.0])
    assert_allclose(batch.ys.u[1, -1], step(1, step(0, y0, 1.0), 1.0).u)
    with pytest.raises(TypeError, match="key_data"):
        jaxrom.solve(Stepper(step, 1.0), Noisy(Y0, jax.random.key(0)), [0, 2], args=1.0)


def with_history(xp):
    rates = []

    def step(t, y, _):
        rates.append(-xp.sin(y))
        return y + DT * (1.5 * rates[-1] - 0.5 * rates[-2:][0])

    return step


def with_clock(xp, switch=0):
    calls = []

    def step(t, y, _):
        calls.append(1)
        return xp.sin(y) + max(len(calls) - switch, 0)

    return step


def with_noise(xp):
    rng = np.random.default_rng(0)
    return lambda t, y, _: xp.sin(y) + rng.standard_normal(3)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("make", [with_history, with_clock, with_noise])
def test_memory_outside_the_state_is_found(make, xp):
    with pytest.raises(ValueError, match=r"outside y.*in the state"):
        jaxrom.solve(Stepper(make(xp), DT), Y0, TS)


def test_a_clock_that_acts_late_is_found_and_a_warm_start_is_no_memory():
    with pytest.raises(ValueError, match="outside y"):
        jaxrom.solve(Stepper(with_clock(np, switch=8), DT), Y0, TS)
    guess, matrix = np.zeros(3), np.diag([1.1, 1.2, 1.3])

    def step(t, y, _):
        guess[:] = scipy.sparse.linalg.cg(matrix, y, guess, rtol=1e-9)[0]
        return guess

    assert_allclose(jaxrom.solve(Stepper(step, DT), Y0, TS).ys[-1], Y0 / np.diag(matrix) ** 10)


@pytest.mark.parametrize("traceable", [None, False])
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t, y, _: None, r"returned None.*shape \(3,\).*return y"),
        (
            lambda t, y, _: (t + DT, y),
            r"shape \(\(\), \(3,\)\) for a state of shape \(3,\).*no time",
        ),
        (lambda t, y, _: t + DT, r"shape \(\) for a state of shape \(3,\)"),
        (lambda t, y, _: y[:2], r"shape \(2,\) for a state of shape \(3,\)"),
        (lambda t, y, _: "done", "returned a str"),
    ],
)
def test_a_result_of_another_form(step, message, traceable):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxrom.solve(Stepper(step, DT, traceable=traceable), Y0, TS)


def test_settings_that_clash():
    model = Stepper(traced, DT)
    assert jaxrom.solve(model, Y0, TS, dt=np.float32(DT), args=2.0).stats["steps"] == 10
    for options in ({"dt": 0.05}, {"scheme": jaxrom.RK4()}):
        with pytest.raises(ValueError, match=r"clashes with this Stepper.*Leave"):
            jaxrom.solve(model, Y0, TS, args=2.0, **options)
    for dt in (0, -1.0, np.inf, None, True, [0.1]):
        with pytest.raises(ValueError, match="dt must be"):
            Stepper(traced, dt)
    with pytest.raises(TypeError, match="Problem needs dt"):
        jaxrom.Problem(traced, Y0, TS)


def test_a_gradient_passes_through_a_traced_step_and_is_refused_by_name_otherwise():
    def last(step, k):
        return jaxrom.solve(Stepper(step, DT), Y0, [0, 0.55, 1], args=k).ys[-1, 0]

    assert jax.grad(last, 1)(traced, 2.0) == pytest.approx(-np.exp(-2))
    with pytest.raises(TypeError, match=r"cannot trace this step, so grad"):
        jax.grad(last, 1)(in_place, 2.0)
    with pytest.raises(TypeError, match=r"cannot trace this step.*Galerkin"):
        jaxrom.solve(
            jaxrom.Galerkin(Stepper(in_place, DT), jaxrom.Basis(Y0[None])), [1], TS, args=1.0
        )


def test_a_sparse_solver_runs_in_its_own_precision_and_compiles_nothing(compiles):
    stiffness = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3, 3))

    @functools.cache
    def factored(k):
        return scipy.sparse.linalg.splu((scipy.sparse.eye_array(3) + DT * k * stiffness).tocsc())

    model = Stepper(lambda t, y, k: factored(k).solve(y), DT)
    inverse = np.linalg.inv(np.eye(3) + DT * 0.3 * stiffness.toarray())
    with jax.enable_x64(False):
        run, batch = jaxrom.solve(model, Y0, TS, args=0.3), sweep(model, Y0, TS, args=[0.1, 0.3])
        compiles.clear()
        again = jaxrom.solve(model, Y0, TS, args=run.args, save=lambda t, y, k: y.sum())
    assert_allclose(run.ys[-1], np.linalg.matrix_power(inverse, 10) @ Y0, rtol=1e-14)
    assert_array_equal(batch.ys[1], run.ys)
    assert_array_equal(again.ys, run.ys.sum(axis=1))
    assert not compiles


@pytest.mark.parametrize("kind", [ArithmeticError, KeyError])
def test_an_exception_keeps_its_class_and_gains_the_time(kind):
    def step(t, y, _):
        if t > 0.45:
            raise kind("no convergence")
        return y

    with pytest.raises(kind, match=r"(?s)no convergence.*t = 0\.5"):
        jaxrom.solve(Stepper(step, DT), Y0, TS)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_blow_up_keeps_the_good_steps(xp):
    model = Stepper(lambda t, y, end: xp.where(t > end, np.nan, y), DT)
    with pytest.raises(jaxrom.SolveError, match=r"NaN or inf after t = 0\.5"):
        jaxrom.solve(model, Y0, TS, args=0.45)
    batch = sweep(model, Y0, TS, args=[0.45, 2.0])
    assert batch.ok.tolist() == [False, True]
    assert np.isfinite(batch.ys).all(axis=2).sum(axis=1).tolist() == [3, 6]


@BOTH
def test_sweep(step, tmp_path):
    model, options = Stepper(step, DT), {"keep": lambda run: run.ys[-1], "directory": tmp_path}
    for _ in range(2):
        batch = sweep(model, [Y0, 2 * Y0], TS, args=[1.0, 2.0], over=("y0", "args"), **options)
        assert_allclose(batch.ys, [np.exp(-1) * Y0, 2 * np.exp(-2) * Y0])
        assert batch.args.tolist() == [1, 2] and batch.ts.shape == (2, 6)
    with pytest.raises(FileExistsError, match="another model"):
        sweep(model, [Y0, 2 * Y0], TS, args=[1.0, 3.0], over=("y0", "args"), **options)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_cached_run_is_reused_only_while_the_step_is_the_same(xp, monkeypatch):
    made, run, late = [], cache._run, {"factor": 1.0}
    monkeypatch.setattr(cache, "_run", lambda *x: made.append(1) or run(*x))

    def step(t, y, k):
        return traced(t, y, k) * xp.where(t > 0.55, late["factor"], 1.0)

    problem = jaxrom.Problem(Stepper(step, DT), Y0, TS, args=2.0)
    for factor, count in [(1.0, 1), (1.0, 1), (2.0, 2)]:
        late["factor"] = factor
        found = jaxrom.cached_solve(problem, progress=False, checkpoints=3)
        assert_allclose(found.ys[-1], factor**4 * np.exp(-2) * Y0)
        assert len(made) == count and problem.dt == DT and found.stats["steps"] == 10


@pytest.mark.parametrize("given", [Stepper(traced, DT), Stepper(in_place, DT), None])
def test_rates_at_many_points(given):
    model = as_full_model(given or (lambda t, y, k: np.reciprocal(DT) * jnp.expm1(-k * DT) * y))
    ys, ks = np.array([Y0, 2 * Y0]), np.array([1.0, 3.0])
    assert_allclose(model.rates([0, 1], ys, 1.0), np.expm1(-DT) * ys / DT)
    each = model.rates([0, 1], ys, ks, batched_args=True)
    assert_allclose(each, np.expm1(-ks * DT)[:, None] * ys / DT)


def test_a_projection_on_all_modes_is_the_stepper_again(tmp_path):
    model = Stepper(lambda t, y, k: y / (1 + k * DT * jnp.roll(y, 1)), DT)
    full = jaxrom.solve(model, Y0, TS, args=2.0)
    jaxrom.save(tmp_path / "rom", jaxrom.Galerkin(model, jaxrom.pod(full, rank=3)))
    rom = jaxrom.load(tmp_path / "rom", model)
    small = jaxrom.solve(rom, rom.basis.encode(Y0), TS, args=2.0)
    assert_allclose(rom.basis.decode(small.ys), full.ys)


def test_verify():
    for step, said in [(traced, "It traces"), (in_place, "Python loop")]:
        report = jaxrom.verify(Stepper(step, DT), Y0, 2.0)
        assert report.ok and said in repr(report)
    assert "outside y" in jaxrom.verify(Stepper(with_noise(np), DT), Y0).checks["step"].message
    assert not jaxrom.verify(Stepper(lambda t, y, _: jnp.log(-y), DT), Y0).checks["finite"].ok


class Doubling(AbstractFullModel):
    """A user's own kind."""

    dt = 0.5

    def advance(self, t, y, args=None):
        return 2 * y

    def __call__(self, t, y, args=None):
        return y / self.dt


def test_a_users_own_kind():
    assert_array_equal(jaxrom.Problem(Doubling(), Y0, [0, 2]).solve().ys[-1], 16 * Y0)
