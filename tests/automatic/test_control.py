"""A result of `reduce` with signals and outputs."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrom
from jaxrom import Signal
from jaxrom.analysis.logarithm import matrix_logarithm
from jaxrom.cli import main
from jaxrom.core.warnings import ExtrapolationWarning, JaxromWarning

ROD = """
import jax.numpy as jnp, numpy as np, jaxrom
X = np.linspace(0, 1, 80)
SOURCES = np.exp(-((X - np.array([[0.3], [0.7]])) / 0.1) ** 2)

def rhs(t, y, args):
    return 100 * jnp.diff(jnp.pad(y, 1), 2) - y - y**3 + args["power"](t) @ SOURCES

def power(seed, end=4, held=False):
    values = np.random.default_rng(seed).random((2 * end + 1, 2))
    return {"power": jaxrom.Signal(np.arange(len(values)) / 2, values, held)}

outputs = {
    "sensors": lambda t, y, args: y[np.array([20, 60])],
    "peak": lambda t, y, args: y.max(),
    "flux": lambda t, y, args: y[30] ** 2 + 0.1 * args["power"](t)[0],
}
problem = jaxrom.Problem(
    rhs, 0 * X, np.linspace(0, 4, 41), 0.005, train_args=list(map(power, range(5))), outputs=outputs
)
"""
exec(ROD, names := {})
problem, power = names["problem"], names["power"]
Y0, LONG = problem.y0, np.linspace(0, 12, 121)


def full_outputs(args):
    def save(t, y, args):
        return {name: output(t, y, args) for name, output in problem.outputs.items()}

    return problem.solve(ts=LONG, args=args, save=save).ys


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean(axis=0))


@pytest.fixture(scope="module")
def runs():
    return [problem.solve(args=args) for args in problem.train_args]


@pytest.fixture(scope="module")
def best(runs):
    return jaxrom.reduce(problem, runs, judge="outputs", progress=False)


def test_outputs_under_a_new_and_longer_signal_are_right_and_estimated(best):
    args = power(9, 12)
    errors = jax.tree.map(error, best.outputs(Y0, LONG, args=args), full_outputs(args))
    assert best.ok and best.error == max(best.output_errors.values())
    assert (worst := max(errors.values())) < 0.015
    estimates = best.estimate_error(Y0, LONG, args=[args, power(10, 12)])
    assert estimates.shape == (2,) and 0.5 < estimates[0] / worst < 2


def test_each_output_has_its_cheapest_form_and_a_name_for_each_scalar(best):
    assert all(x in repr(best) for x in ("(linear)", "(folded)", "(sampled)"))
    assert best.input_names == ["power[0]", "power[1]"]
    assert best.output_names == ["flux", "peak", "sensors[0]", "sensors[1]"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[0.5, 0.5]] * 24 + [[0.5, 2.0]], r"power\[1\] = 2 is above"),
        ([[0.5, 0.5]] * 24 + [[-1.0, 0.5]], r"power\[0\] = -1 is below"),
        ([[1.0, 1.0]] * 25, "state lies beyond"),
    ],
)
def test_the_domain_is_the_inputs_range_and_the_states_seen(best, values, message):
    args = {"power": Signal(np.arange(25) / 2, values)}
    with pytest.warns(ExtrapolationWarning, match=message):
        best.solve(Y0, LONG, args=args)


def test_a_sweep_flags_the_signal_that_changes_too_fast(best):
    values = np.tile([[0.1], [0.9]], (13, 2))[:25]
    fast = {"power": Signal(np.r_[0, 0.25, 1:12.5:0.5], values)}
    with pytest.warns(ExtrapolationWarning, match="1 of 3 .* changes at a rate of 3.2"):
        batch = best.sweep(Y0, LONG, args=[power(9, 12), fast, power(10, 12)], progress=False)
    assert batch.stats["extrapolated"].tolist() == [False, True, False]


@pytest.mark.filterwarnings("ignore::jaxrom.core.warnings.ExtrapolationWarning")
def test_a_loop_of_steps_is_the_solve_of_a_held_signal(best, rng):
    ts, us = best.dt * np.arange(13), rng.random((12, 2))
    path = best.solve(Y0, ts, args={"power": Signal(ts, us, held=True)}).ys
    a = best.rom.basis.encode(Y0)
    for t, u in zip(ts, us, strict=False):
        a = best.step(t, a, {"power[0]": u[0], "power[1]": u[1]})
    np.testing.assert_allclose(a, path[-1], atol=1e-13)
    np.testing.assert_array_equal(best.step(0, a, {"power": u}), best.step(0, a, u, args=power(3)))


def test_the_matrices_give_the_full_models_steady_gain_and_feedthrough(best):
    u, args = np.array([0.5, 0.5]), {"power": Signal(0.0, [0.5, 0.5])}
    y = problem.solve(ts=LONG, args=args).ys[-1]
    a, state = best.rom.basis.encode(y), jax.jacfwd(problem.rhs, 1)(0.0, y, args)
    exact = -np.linalg.solve(state, names["SOURCES"].T)[[20, 60]]
    A, B, C, D = jax.jit(best.linearize)(0.0, a, u)
    Ad, Bd, _, _ = best.linearize(0.0, a, u, discrete=True)
    for gain in (-np.linalg.solve(A, B), np.linalg.solve(np.eye(len(a)) - Ad, Bd)):
        np.testing.assert_allclose((C @ gain)[2:], exact, atol=0.02 * exact.max())
    np.testing.assert_allclose(D, [[0.1, 0], [0, 0], [0, 0], [0, 0]], atol=1e-14)


def test_steps_and_observations_batch_and_differentiate(best, runs):
    a, u, change = best.rom.basis.encode(runs[0].ys[20]), jnp.array([0.3, 0.6]), 1e-6 * np.eye(2)

    def peak(u):
        return best.observe(0.0, best.step(0.0, a, u), u)["peak"]

    ahead, behind = jax.jit(jax.vmap(peak))(jnp.vstack([u + change, u - change])).reshape(2, 2)
    np.testing.assert_allclose(jax.jit(jax.grad(peak))(u), (ahead - behind) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("u", [[1.0], {"power": [1.0]}, {"heat": [1.0, 2.0]}, None])
def test_the_wrong_inputs_are_refused_with_the_names(best, u):
    with pytest.raises(ValueError, match=r"\['power\[0\]', 'power\[1\]'\]"):
        best.step(0.0, np.zeros(best.rom.basis.rank), u)


def test_a_file_needs_the_functions_of_the_outputs_that_are_not_linear(best, tmp_path):
    jaxrom.save(path := tmp_path / "best.npz", best)
    with pytest.raises(TypeError, match="outputs="):
        jaxrom.load(path, problem.rhs).outputs(Y0, LONG, args=power(9, 12))
    given = {name: problem.outputs[name] for name in ("peak", "flux")}
    with pytest.raises(ValueError, match="another function for the output 'flux'"):
        jaxrom.load(path, problem.rhs, outputs=given | {"flux": lambda t, y, args: y[30] ** 2})


def test_the_command_takes_a_signal_and_writes_the_outputs(best, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jaxrom.save("best.npz", best)
    Path("rod.py").write_text(ROD)
    signal = power(9, 12)["power"]
    table = np.column_stack([signal.knots, signal.values])
    np.savetxt("power.csv", table, delimiter=";", header="time [s];left;right", comments="")
    assert main(["predict", "best.npz", "rod.py", "--signal", "power.csv", "--out", "y.csv"]) == 0
    assert Path("y.csv").read_text().splitlines()[0] == "t,flux,peak,sensors[0],sensors[1]"
    expected = np.column_stack([LONG, *best.outputs(Y0, LONG, args=power(9, 12)).values()])
    np.testing.assert_allclose(np.loadtxt("y.csv", delimiter=",", skiprows=1), expected, atol=1e-12)
    np.savetxt("short.csv", table[:, :2])
    assert main(["predict", "best.npz", "rod.py", "--signal", "power=short.csv"]) == 1
    assert "this signal needs 3" in capsys.readouterr().err


def test_a_plain_table_is_validated_like_a_signal_and_outputs_never_change_ok(runs):
    def rhs(t, y, table):
        u = jax.vmap(jnp.interp, (None, None, 1))(t, table["t"], table["u"])
        return problem.rhs(t, y, {"power": lambda _: u})

    def as_table(args, factor=1):
        return {"t": args["power"].knots, "u": factor * args["power"].values}

    outputs = {"noise": lambda t, y, _: jnp.sin(1e5 * y[3]), "host": lambda t, y, _: float(y[0])}
    own = [jaxrom.Solution(run.ts, run.ys, as_table(run.args), stats=run.stats) for run in runs]
    with pytest.warns(JaxromWarning, match="'host' cannot be reduced"):
        best = jaxrom.reduce(rhs, own, outputs=outputs, progress=False)
    assert best.ok and best.output_errors["noise"] > 0.1 and not best.input_names
    best.solve(Y0, LONG, args=as_table(power(9, 12)))
    with pytest.warns(ExtrapolationWarning, match=r"args\['u'\]\[0\] = .* above"):
        best.solve(Y0, LONG, args=as_table(power(9, 12), 2))


def test_it_learns_from_data_under_signals(runs):
    sensors = {"sensors": problem.outputs["sensors"]}
    best = jaxrom.reduce(None, runs, 0.02, outputs=sensors, progress=False)
    found = best.outputs(Y0, LONG, args=power(9, 12))["sensors"]
    assert best.ok and error(found, full_outputs(power(9, 12))["sensors"]) < 0.03


@pytest.mark.filterwarnings("ignore:.*each state is one number")
@pytest.mark.parametrize("factor", [0.5, -0.5])
def test_a_map_has_the_continuous_form_of_its_logarithm_or_none(rng, factor):
    stepper, ts = jaxrom.Stepper(lambda t, x, u: factor * x + u(t), 1.0), np.arange(12.0)
    inputs = [Signal(ts, rng.random(11), held=True) for _ in range(4)]
    runs = [jaxrom.solve(stepper, np.ones(1), ts, args=u) for u in inputs]
    best = jaxrom.reduce(None, runs, 1e-4, outputs={"x": lambda t, x, u: x}, progress=False)
    point = 0.0, np.zeros(1), [0.5]
    A, B, C, _ = best.linearize(*point, discrete=True)
    np.testing.assert_allclose([A, C @ B], [[[factor]], [[1]]], atol=1e-4)
    if factor < 0:
        with pytest.raises(ValueError, match="discrete=True"):
            best.linearize(*point)
    else:
        A, B, C, _ = best.linearize(*point)
        np.testing.assert_allclose([A, C @ B], [[[np.log(0.5)]], [[2 * np.log(2)]]], atol=1e-3)


def test_the_logarithm_undoes_the_exponential(rng):
    turning = scipy.linalg.block_diag([[-0.1, 3.0], [-3.0, -0.1]], [[-20.0, 1.0], [0.0, -1.0]])
    found, exists = jax.jit(matrix_logarithm)(scipy.linalg.expm(turning))
    np.testing.assert_allclose(found, turning, atol=1e-8)
    assert exists
