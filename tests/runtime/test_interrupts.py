"""Ctrl-C that arrives during garbage collection, where Python cannot raise it."""

import concurrent.futures
import gc
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrom
from jaxrom.runtime.interrupts import interruptible

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")

Y0, TS = np.linspace(1, 2, 4), np.linspace(0, 1, 6)


@pytest.fixture
def press_ctrl_c():
    """The signal is handled inside a callback of the collector, as it is in JAX's."""

    def callback(phase, _):
        if phase == "stop":
            signal.raise_signal(signal.SIGINT)

    def press():
        gc.callbacks.append(callback)
        gc.collect(0)
        gc.callbacks.remove(callback)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    signal.signal(signal.SIGINT, earlier)


def decay(t, y, _):
    return -jnp.arange(4) * y


def test_a_python_loop_stops_at_its_next_step(press_ctrl_c):
    times = []

    def step(t, y, _):
        y = 0.9 * np.asarray(y)
        times.append(t)
        if t > 0.45:
            press_ctrl_c()
        return y

    with pytest.raises(KeyboardInterrupt):
        jaxrom.solve(jaxrom.Stepper(step, 0.1), Y0, TS)
    assert max(times) == pytest.approx(0.5)


def test_tuning_stops_at_its_next_step_and_can_be_run_again(press_ctrl_c):
    run, descent = jaxrom.solve(decay, Y0, TS, dt=0.1), optax.sgd(1e-3)
    presses, updates = [press_ctrl_c], []
    rom = jaxrom.APG(decay, jaxrom.pod(run, rank=2), 0.1)

    def update(*arguments):
        if presses:
            presses.pop()()
        jax.debug.callback(lambda: updates.append(1))
        return descent.update(*arguments)

    options = {"dt": 0.1, "optimizer": optax.GradientTransformation(descent.init, update)}
    with pytest.raises(KeyboardInterrupt):
        jaxrom.tune(rom, run, steps=5, **options)
    assert len(updates) <= 1
    assert len(jaxrom.tune(rom, run, steps=5, **options).losses) == 6
    assert len(updates) >= 5


def test_it_is_raised_at_the_end_if_no_step_follows(press_ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        interruptible(press_ctrl_c)()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_error_that_took_its_place_gives_way(press_ctrl_c):
    @interruptible
    def fail(first):
        first()
        raise ValueError

    with pytest.raises(KeyboardInterrupt):
        fail(press_ctrl_c)
    with pytest.raises(ValueError, match=r"^$"):
        fail(lambda: None)


def test_a_programs_own_handler_stays_in_charge(press_ctrl_c):
    seen = []
    signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    interruptible(press_ctrl_c)()
    press_ctrl_c()
    assert seen == [signal.SIGINT] * 2


def test_another_thread_can_call_it():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(interruptible(abs), -1).result() == 1
