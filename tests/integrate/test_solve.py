import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom import Status, solve


def decay(t, y, rate):
    return -rate * y


def square(t, y, args):
    return y**2  # From y0, it blows up at t = 1 / y0.


@pytest.mark.parametrize("scheme", [jaxrom.Euler(), diffrax.Euler()], ids=["own", "diffrax"])
@pytest.mark.parametrize("ts", [[1, 1.1], np.float32([1, 1.1]), [1e6, 1e6 + 0.1]])
def test_steps_are_counted_in_integers(ts, scheme):
    solution = solve(decay, 1.0, ts, dt=0.01, scheme=scheme, args=1.0)
    assert solution.stats["steps"] == 10
    assert_allclose(solution.ys, [1, 0.99**10], rtol=1e-7)


def test_saved_times_never_change_the_step():
    ts = [0, 0.01, 0.01, 0.37, 1]
    uneven, plain = (solve(decay, 1.0, times, dt=0.1, args=1.0) for times in (ts, [0, 1]))
    assert_array_equal(uneven.ts, ts)
    assert uneven.ys[0] == 1 and uneven.stats["steps"] == 10
    assert_allclose(uneven.ys[-1], plain.ys[-1], rtol=1e-15)
    assert_allclose(uneven.ys, np.exp(-np.array(ts)), atol=3e-5)


def test_one_saved_time_gives_the_initial_state():
    assert_array_equal(solve(decay, [1, 2], [3.0], dt=0.1, args=1.0).ys, [[1, 2]])


@pytest.mark.parametrize("ts", [np.linspace(0, 1, 3), np.array([0, 0.013, 0.5, 0.52, 0.99])])
def test_same_result_inside_jit_with_fixed_or_traced_times(ts):
    def run(ts):
        return solve(decay, 1.0, ts, dt=0.02, args=2.0).ys

    assert_allclose(jax.jit(lambda: run(ts))(), run(ts), rtol=1e-14)
    assert_allclose(jax.jit(run)(ts), run(ts), rtol=1e-14)


@pytest.mark.parametrize("scheme", [None, diffrax.Tsit5()])
def test_save_keeps_a_function_of_the_state(scheme):
    def probe(t, y, rate):
        return {"scaled": y[0] * jnp.exp(rate * t), "positive": y[1] > 0}

    ys = solve(decay, np.ones(5), [0, 0.55, 1], dt=0.01, args=2.0, save=probe, scheme=scheme).ys
    assert_allclose(ys["scaled"], np.ones(3), rtol=1e-6)
    assert ys["positive"].dtype == bool and ys["positive"].all()


def test_memory_does_not_grow_with_the_steps():
    def scratch(dt):
        run = jax.jit(lambda y: solve(decay, y, [0, 1], dt=dt, args=1.0, throw=False).ys)
        return run.lower(np.ones(1000)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(1e-5) <= 1.1 * scratch(1e-2)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"ts": [0, 2, 1]}, ValueError, r"sorted, but ts\[2\] = 1"),
        ({"ts": [0, np.nan]}, ValueError, "finite"),
        ({"ts": 1.0}, ValueError, "vector"),
        ({"dt": 0}, ValueError, "dt .* not 0"),
        ({"dt": -0.1}, ValueError, "dt .* not -0.1"),
        ({"dt": None}, ValueError, "dt .* not None"),
        ({"dt": 1e-12}, ValueError, "too many"),
        ({"y0": np.array([np.nan])}, ValueError, "y0 holds NaN"),
        ({"save": [0.5]}, TypeError, "times to save go in ts"),
        ({"rhs": lambda t, y, a: a["nu"] * y}, TypeError, "args=None.*Pass args="),
        ({"rhs": lambda t, y, a: a.nu * y}, TypeError, "args=None.*Pass args="),
        ({"rhs": lambda t, y, a: jnp.exp(a) * y}, TypeError, "args=None.*Pass args="),
        ({"scheme": jaxrom.RK4}, TypeError, "brackets"),
        ({"stepsize_controller": diffrax.PIDController(1e-3, 1e-3)}, ValueError, "diffrax"),
        ({"rhs": lambda t, y, a: y[:2]}, ValueError, r"shape \(2,\) for a state of shape \(3,\)"),
        ({"rhs": lambda t, y, a: y.sum()}, ValueError, r"shape \(\) for"),
        ({"rhs": lambda t, y, a: (y, y)}, ValueError, "laid out as the state"),
        ({"rhs": lambda t, y, a: 1j * y}, TypeError, "complex rates for a real state"),
        ({"rhs": lambda t, y, a: np.sin(y)}, TypeError, "traceable.*jax.numpy"),
        ({"rhs": lambda t, y, a: y if y[0] > 0 else -y}, TypeError, "traceable.*jnp.where"),
        ({"rhs": lambda t, y, a: y.__setitem__(0, 1)}, TypeError, "traceable"),
        ({"rhs": lambda t, y, a: np.zeros(3).__setitem__(0, y[0])}, TypeError, "traceable"),
        ({"rhs": lambda t, y, a: np.sin(y), "scheme": diffrax.Heun()}, TypeError, "traceable"),
    ],
)
def test_bad_input_is_refused_before_the_loop_compiles(change, error, message, compiles):
    with pytest.raises(error, match=message):
        solve(**{"rhs": square, "y0": np.ones(3), "ts": [0, 1], "dt": 0.1} | change)
    assert not any("integrate" in name for name in compiles)


@pytest.mark.parametrize(
    ("scheme", "status"),
    [
        (jaxrom.RK4(), Status.BLOW_UP),
        (diffrax.Heun(), Status.BLOW_UP),
        (jaxrom.ImplicitEuler("dense"), Status.NOT_CONVERGED),
        (jaxrom.ImplicitEuler("krylov"), Status.NOT_CONVERGED),
    ],
)
def test_failure_raises_with_its_time_or_keeps_the_good_steps(scheme, status):
    options = {"ts": [0, 0.5, 2], "dt": 0.01, "scheme": scheme}
    with pytest.raises(jaxrom.SolveError, match=r"t = (0\.9|1\.0).*smaller dt") as caught:
        solve(square, 1.0, **options)
    for solution in (solve(square, 1.0, throw=False, **options), caught.value.solution):
        assert solution.status == status and not solution.ok
        assert_allclose(solution.ys, [1, 2, np.nan], rtol=0.02)


def test_failure_inside_jit_still_raises():
    with pytest.raises(Exception, match="NaN or inf after t = 1"):
        jax.block_until_ready(jax.jit(lambda y: solve(square, y, [0, 2], dt=0.01).ys)(1.0))


@pytest.mark.parametrize("scheme", [jaxrom.SSPRK3(), jaxrom.BDF2()])
def test_each_member_of_a_batch_has_its_own_status(scheme):
    runs = jax.vmap(lambda y: solve(square, y, [0, 1], dt=0.01, scheme=scheme, throw=False))(
        jnp.array([0.5, 3.0, -1.0])
    )
    assert_array_equal(runs.ok, [True, False, True])
    assert_allclose(runs.ys[:, -1], [1, np.nan, -0.5], rtol=1e-3)


def test_new_values_do_not_recompile(compiles):
    basis = jaxrom.Basis(np.eye(3)[:2])

    def run(tau, y0, rate, dt=0.1):
        return solve(jaxrom.APG(decay, basis, tau), y0, [0, 1], dt=dt, args={"k": rate}["k"])

    run(0.1, np.ones(2), 1.0)
    assert any("integrate" in name for name in compiles)
    compiles.clear()
    run(np.float64(0.2), [2, 3], jnp.asarray(3.0))
    run(jnp.asarray(0.3), jnp.full(2, 4.0), np.array(2.0), dt=0.05)
    assert not any("integrate" in name for name in compiles)


@pytest.mark.parametrize("scheme", [None, diffrax.Heun()])
def test_progress_bar_reaches_the_end(capsys, scheme):
    solve(decay, 1.0, [0, 1], dt=1e-3, args=1.0, progress="my run", scheme=scheme)
    shown = capsys.readouterr().err
    assert "my run" in shown and "100%" in shown


def test_double_precision_state_in_32_bit_mode_warns():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        solve(decay, np.ones(2), np.linspace(0, 1, 3), dt=0.1, args=1.0)


def test_solution_with_time_last_is_refused():
    with pytest.raises(ValueError, match="time the first axis"):
        jaxrom.Solution(np.arange(3), np.ones((5, 3)))
