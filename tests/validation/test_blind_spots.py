"""Errors that a model and its companion share, and which the full model or the domain shows."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import ExtrapolationWarning, InactiveTermWarning
from jaxrom.validation.ranges import Ranges

X = (np.arange(48) + 0.5) / 48
TS, DT, TOL = np.linspace(0, 1, 21), 0.005, 0.01
BUMP = np.exp(-(((X - 0.5) / 0.15) ** 2))


def curvature(u):
    return (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * 48**2


def heat(t, y, p):
    """With a limiter that acts above 2, a source field, and a diffusivity that is in the state."""
    limiter = 40 * jnp.maximum(y["u"] - 2, 0)
    rate = 1e3 * y["k"] * curvature(y["u"]) + p["a"] * p["b"] * p["source"] - limiter
    return {"u": rate - p["loss"] * y["u"] ** 2, "k": 0 * y["k"]}


def waves(t, y, p):
    """The same inputs, carried along."""
    carried = p["a"] * (jnp.roll(y["u"], 1) - y["u"]) * 48 / 8
    return heat(t, y, p) | {"u": heat(t, y, p)["u"] + carried}


def start(k=5e-6, u=0.1 * BUMP):
    return {"u": u, "k": np.full(48, k)}


def at(a=1.3, b=1.3, source=BUMP, loss=0.0):
    return {"a": a, "b": b, "source": source, "loss": loss}


TRAINING = [at(1, 1), at(2, 1, 0.9 * BUMP), at(1, 2, 0.95 * BUMP), at(), at(1.2, 1.4, 1.05 * BUMP)]
TRAINING = jax.tree.map(lambda x: np.asarray(x, float), TRAINING)


@functools.cache
def reduced(rhs):
    runs = [jaxrom.solve(rhs, start(), TS, dt=DT, args=args) for args in TRAINING]
    with warnings.catch_warnings(action="ignore", category=InactiveTermWarning):
        best = jaxrom.reduce(rhs, runs, TOL, progress=False)
    assert best.ok
    return best


def judge(rhs, y0, args, ts=TS):
    """The true error, the estimate, and the warnings of `solve` and `estimate_error`."""
    best, full = reduced(rhs), jaxrom.solve(rhs, y0, ts, dt=DT, args=args).ys["u"]
    with warnings.catch_warnings(record=True, action="always") as seen:
        u = best.rom.basis.decode(best.solve(y0, ts, args=args, throw=False).ys)["u"]
        estimate = float(best.estimate_error(y0, ts, args=args))
    error = np.nan_to_num(
        np.linalg.norm(u - full) / np.linalg.norm(full - full.mean(0)), nan=np.inf
    )
    return error, estimate, [str(each.message) for each in seen]


def test_a_limiter_that_wakes_inside_the_range_makes_the_estimate_infinite():
    error, estimate, (message,) = judge(heat, start(), at(2.0, 2.0))
    assert error > 0.1 and estimate == np.inf and "rate of y['u']" in message


@pytest.mark.parametrize(
    ("y0", "args"),
    [
        (start(k=2e-5), at()),
        (start(), at(source=BUMP * np.where(X < 0.5, 0.9, 1.05))),
        (start(), at(loss=2.0)),
    ],
)
def test_a_changed_constant_a_new_pattern_and_a_term_that_was_zero_are_told(y0, args):
    error, _, messages = judge(heat, y0, args)
    assert error > TOL and messages


def test_the_check_serves_batches_jit_and_saved_models(tmp_path):
    jaxrom.save(tmp_path / "best.npz", reduced(heat))
    best, batch = jaxrom.load(tmp_path / "best.npz", heat), [at(), at(2.0, 2.0)]
    with pytest.warns(ExtrapolationWarning, match="1 of 2 members fail. In member 1"):
        errors = best.estimate_error(start(), TS, args=batch)
    estimate = jax.jit(lambda a: best.estimate_error(start(), TS, args=at(a, a)))
    assert errors[0] < TOL and errors[1] == np.inf
    np.testing.assert_allclose([estimate(1.3), estimate(2.0)], errors, rtol=1e-6)


def test_a_field_is_inside_near_the_span_of_the_training_fields():
    first, second = BUMP, np.sin(2 * np.pi * X)
    ranges = Ranges.of([a * first + b * second for a in (1, 2) for b in (-1, 1)])
    assert ranges.holds(1.5 * first + 0.3 * second) and ranges.holds(2 * first - second)
    for outside in (1.5 * first + 0.3 * np.abs(second), 2.6 * first):
        assert not ranges.holds(outside) and ranges.departures(outside)


def like_training(rng):
    weights = rng.dirichlet(np.full(len(TRAINING), 0.5))
    return start(), jax.tree.map(lambda *x: np.tensordot(weights, np.array(x), 1), *TRAINING), TS


def unlike_training(rng):
    """One thing changes, by a little or by a lot."""
    (y0, args, ts), size = like_training(rng), rng.uniform(0.05, 1)
    pattern = np.sin(2 * np.pi * (rng.integers(1, 6) * X + rng.random()))
    changes = [
        (y0, args | {"a": 1.5 + size / 2, "b": 1.5 + size / 2}, ts),
        (y0, args | {"a": 2 + size}, ts),
        (y0, args | {"loss": size}, ts),
        (y0, args | {"source": BUMP * (0.975 + 0.3 * size * pattern)}, ts),
        (start(k=5e-6 * (1 + 3 * size)), args, ts),
        (start(u=0.1 * BUMP + 0.1 * size * pattern), args, ts),
        (y0, args, (1 + size) * ts),
    ]
    return changes[rng.integers(len(changes))]


@pytest.mark.parametrize("rhs", [heat, waves])
def test_a_large_error_is_warned_of_or_estimated_and_a_usual_call_is_left_alone(rhs, rng):
    usual = [judge(rhs, *like_training(rng)) for _ in range(40)]
    draws = usual + [judge(rhs, *unlike_training(rng)) for _ in range(60)]
    large = [draw for draw in draws if draw[0] > 3 * TOL]
    assert len(large) >= len(draws) / 4
    assert all(told or error / 3 < estimate < 3 * error for error, estimate, told in large)
    assert sum(bool(told) for _, _, told in usual) < len(usual) / 20
