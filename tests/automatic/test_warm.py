"""A call that is made again is prepared once, and still notices all that has changed."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import ExtrapolationWarning, SignalWarning
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.prepared import PreparedFor
from jaxrom.runtime.stale import watched
from tests.codegen.plants import TS, Y0, inputs, reduced


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Gain:
    factor: np.ndarray

    def __call__(self, x):
        return self.factor * x + OFFSET


OFFSET = 0.0


def test_a_prepared_call_sees_new_constants_attributes_entries_and_forms(monkeypatch):
    owner, gain, checks = jaxrom.Euler(), Gain(np.ones(1)), []
    prepared = PreparedFor(tuned_jit(lambda fixed, x: watched(fixed[0], x)))

    def call(x=2.0):
        return prepared(owner, lambda: checks.append(1) or (gain,), np.asarray(x)).tolist()

    assert (call(), call(3.0), len(checks)) == ([2], [3], 1)
    gain.factor[0] = 2
    assert call() == [4]
    gain.factor = np.full(1, 3.0)
    assert call() == [6]
    monkeypatch.setitem(globals(), "OFFSET", 1.0)
    assert call() == [7]
    assert call([1.0, 2.0]) == [4, 7] and len(checks) == 4


@pytest.mark.parametrize("platform, count", [("cpu", 1), ("cuda", 0)])
def test_a_short_program_asks_a_cpu_for_the_calling_thread_and_calls_nothing(platform, count):
    program, arrays = tuned_jit(jnp.sin).prepare(np.ones(3), is_short=True)
    lowered = program.jitted.trace(*arrays).lower(lowering_platforms=(platform,))
    assert lowered.as_text().count("custom_call") == count
    assert "custom-call" not in program.jitted.lower(*arrays).compile().as_text()
    np.testing.assert_allclose(program(arrays), np.sin(1.0))


def test_a_solve_that_is_made_again_follows_its_settings_and_still_warns_and_fails(compiles):
    rom, args = reduced().rom, inputs(1)
    a0 = rom.basis.encode(Y0)

    def solve(ts=TS, a0=a0, dt=0.05, args=args, **options):
        return jaxrom.solve(rom, a0, ts, dt=dt, scheme=jaxrom.RK4(), args=args, **options)

    first = solve()
    compiles.clear()
    np.testing.assert_array_equal(solve(a0=np.asarray(a0)).ys, first.ys)
    assert (solve().stats["steps"], solve(dt=0.025).stats["steps"]) == (40, 80)
    ts = TS.copy()
    solve(ts)
    ts *= 0.5
    np.testing.assert_allclose(solve(ts).ys[-1], first.ys[10])
    solve()
    failed = solve(args=args | {"k": -1e3}, throw=False)
    assert failed.status == jaxrom.Status.BLOW_UP and 0 < failed.stats["t_reached"] < 2
    assert "jit(_run)" not in compiles
    with pytest.raises(jaxrom.SolveError):
        solve(args=args | {"k": -1e3})
    with pytest.raises(ValueError, match="y0 holds NaN"):
        solve(a0=np.full(a0.shape, np.nan))
    with pytest.warns(SignalWarning):
        solve(args=args | {"power": jaxrom.Signal(args["power"].knots / 2, np.ones((11, 2)), True)})


def test_a_start_that_is_changed_in_place_is_encoded_anew():
    best, y0, args = reduced(), Y0.copy(), inputs(1)
    first = best.outputs(y0, TS, args=args)["peak"]
    y0 *= 2
    with pytest.warns(ExtrapolationWarning):
        assert best.outputs(y0, TS, args=args)["peak"][0] > 1.9 * first[0]


def test_steps_take_every_form_of_their_arguments_and_check_each_time():
    best, args, u = reduced(), inputs(1), np.array([0.5, 0.25])
    a = best.rom.basis.encode(Y0)
    wanted = best.step(1.0, a, u, args=args)
    np.testing.assert_array_equal(
        best.step(1, a.tolist(), {"power": [0.5, 0.25]}, args=args), wanted
    )
    np.testing.assert_array_equal(
        best.step(jnp.array(1.0), np.asarray(a), jnp.asarray(u), args=args), wanted
    )
    for call, words in [
        (lambda: best.step(1.0, a, u * np.nan, args=args), "NaN"),
        (lambda: best.step(1.0, a[1:], u, args=args), "must have shape"),
        (lambda: best.step(np.ones(2), a, u, args=args), "one time"),
        (lambda: best.step(1.0, a, u, args={"k": 1.0}), "signals of the shapes"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_what_was_prepared_does_not_keep_a_model_alive():
    best, args = jax.tree.map(lambda x: x, reduced()), inputs(1)
    a = best.solve(Y0, TS, args=args).ys[0]
    best.step(0.0, a, [0.5, 0.5], args=args)
    jaxrom.solve(best.rom, a, TS, dt=0.05, scheme=jaxrom.RK4(), args=args)
    references = weakref.ref(best), weakref.ref(best.rom)
    del best
    gc.collect()
    assert [reference() for reference in references] == [None, None]
