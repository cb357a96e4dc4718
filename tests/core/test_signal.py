"""Signals, and what the schemes make of them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Signal
from jaxrom.core.signal import with_signals_alike
from jaxrom.core.warnings import SignalWarning


def integral(t, y, u):
    return jnp.ones_like(y) * u(t)


@pytest.mark.parametrize("count", [1, 2, 8, 13])
def test_values_are_numpys_on_the_device_and_on_the_host(rng, count):
    knots, values = np.sort(rng.random(count)), rng.random(count)
    ts = np.concatenate([np.linspace(-0.2, 1.2, 30), knots])
    last = np.maximum(np.searchsorted(knots, ts, "right") - 1, 0)
    for held, expected in ((False, np.interp(ts, knots, values)), (True, values[last])):
        signal = Signal(knots, values, held)
        np.testing.assert_allclose(jax.jit(Signal.__call__)(signal, ts), expected, atol=1e-14)
        np.testing.assert_allclose(jax.device_get(signal)(ts), expected, atol=1e-14)


def test_a_repeated_knot_is_a_jump_with_finite_gradients():
    signal = Signal([0, 1, 1, 2], [[0, 0], [1, 2], [5, 5], [7, 9]])
    np.testing.assert_allclose(signal(np.array([0.5, 1, 3])), [[0.5, 1], [5, 5], [7, 9]])
    slopes = jax.grad(lambda signal: signal(np.array([1.0, 3.0])).sum())(signal)
    assert np.isfinite(slopes.knots).all() and slopes.values.sum() == 4


def test_signals_that_are_made_alike_keep_their_values():
    given = [Signal([0, 1, 2], [1, 3], held=True), Signal([0.0, 2.0], [0, 4])]
    alike, ts = with_signals_alike(given), np.linspace(-1, 3, 17)
    assert len({(x.values.shape, x.held) for x in alike}) == 1
    np.testing.assert_allclose([x(ts) for x in alike], [x(ts) for x in given])


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [
        ([0, 2, 1], [0, 0, 0], r"knots\[2\] = 1 follows 2"),
        ([0, np.nan], [0, 0], r"knots\[1\] is not"),
        ([0, 1, 2], np.zeros((2, 3)), r"\(3,\).*\(2, 3\).*values.T"),
        ([0, 1], [[0, 1], [np.inf, 0]], r"values\[1, 0\] is NaN"),
        ([], [], "vector of times"),
        ([0, 1], np.sin, "real numbers"),
    ],
)
def test_mistakes(knots, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Signal(knots, values)


def test_knots_that_merge_in_32_bits_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"knots\[0\] and knots\[1\]"):
        Signal([1e9, 1e9 + 1], [0, 1])


@pytest.mark.parametrize(
    "scheme", [jaxrom.RK4(), jaxrom.CrankNicolson(), jaxrom.Rosenbrock()], ids=type
)
def test_a_jump_at_the_end_of_a_step_belongs_to_the_next(scheme):
    u = Signal([-0.7, 0.0, 0.3], [0, 1, -2], held=True)
    run = jaxrom.solve(integral, 0.0, [-0.7, 0, 0.3, 0.5], dt=0.1, scheme=scheme, args=u)
    np.testing.assert_allclose(run.ys, [0, 0, 0.3, -0.1], atol=1e-12)


def test_a_short_pulse_is_warned_of_or_integrated():
    pulse = Signal([0, 0.51, 0.52, 1], [0, 100, 0, 0], held=True)
    with pytest.warns(SignalWarning, match="pulse at t = 0.51"):
        jaxrom.solve(integral, 0.0, [0, 1], dt=0.1, args=pulse)
    with pytest.warns(SignalWarning, match="pulse at t = 0.51"):
        jaxrom.sweep(integral, 0.0, [0, 1], dt=0.1, args=[pulse, pulse], progress=False)
    adaptive = {"scheme": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
    area = jaxrom.solve(integral, 0.0, [0, 1], args=pulse, **adaptive).ys[1]
    assert area == pytest.approx(1, rel=1e-5)


def test_a_finely_sampled_curve_is_no_pulse_and_its_end_is_held_with_a_warning():
    knots = np.linspace(0, 1, 500)
    u = Signal(knots, np.sin(3 * knots))
    first = jaxrom.solve(integral, 0.0, [0, 1], dt=0.05, args=u).ys[1]
    with pytest.warns(SignalWarning, match="end value is held"):
        longer = jaxrom.solve(integral, 0.0, [0, 2], dt=0.05, args=u).ys[1]
    assert longer - first == pytest.approx(np.sin(3))


def test_a_step_outside_jax_reads_it_on_the_host():
    stepper = jaxrom.Stepper(lambda t, y, u: np.array(y) + 0.1 * float(u(t)), 0.1)
    u = Signal(0.1 * np.arange(11), np.arange(10), held=True)
    assert jaxrom.solve(stepper, np.zeros(1), [0, 1], args=u).ys[1] == pytest.approx(4.5)
