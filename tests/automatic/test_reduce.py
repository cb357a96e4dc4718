import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.models import wall
from jaxrom.analysis import fluctuation_error
from jaxrom.automatic import build
from tests.automatic.setups import without_refit
from tests.models import Y0, burgers, burgers_run

reduce = functools.partial(jaxrom.reduce, progress=False)
RUNS = [burgers_run(viscosity) for viscosity in (0.2, 0.1, 0.15)]


def error(best, full):
    reduced = best.solve(full.ys[0], full.ts, args=full.args)
    return float(fluctuation_error(best.rom.basis, reduced, full))


def test_reported_error_is_that_of_the_inner_run_which_was_not_fitted():
    with without_refit():
        best = reduce(burgers, RUNS, tol=1e-2)
    assert best.ok and "trajectory 2" in repr(best) and "SSPRK3 at dt = 0.005" in repr(best)
    assert best.error == pytest.approx(error(best, RUNS[2]), rel=1e-6)
    assert 1e-3 < error(best, burgers_run(0.12)) < 1e-2
    np.testing.assert_allclose(best.rom.basis.center, np.mean([r.ys for r in RUNS[:2]], (0, 1)))

    refitted = reduce(burgers, RUNS, tol=1e-2)
    assert refitted.refitted and not best.refitted and "from before that" in repr(refitted)
    assert refitted.error == best.error and refitted.dt == best.dt
    assert refitted.training_error == pytest.approx(max(error(refitted, run) for run in RUNS))
    np.testing.assert_allclose(refitted.rom.basis.center, np.mean([r.ys for r in RUNS], (0, 1)))


def test_one_run_from_a_file_is_judged_on_held_out_times_with_fixed_choices():
    data = jaxrom.Solution(RUNS[1].ts, RUNS[1].ys, 0.1)
    choices = {"rank": 7, "tau": 0.002, "dt": 0.025, "scheme": jaxrom.SSPRK3()}
    best = reduce(burgers, data, rows=np.arange(20), **choices)
    assert (best.rom.basis.rank, best.rom.tau, best.dt, best.scheme) == tuple(choices.values())
    assert best.rom.sample.rows.size == 20 and best.ok and best.speedup > 0
    assert "8 held-out times" in best.judged_on and "estimated" in best.baseline


def test_stiff_problem_gets_an_implicit_scheme():
    runs = [wall.problem.solve(args=heating) for heating in (0.5, 1.0, 2.0)]
    best = reduce(wall.rhs, runs, rank=10)
    assert isinstance(best.scheme, jaxrom.Rosenbrock)
    assert error(best, wall.problem.solve(args=1.4)) < 1e-2


def test_tau_is_the_best_multiple_of_the_rule_on_the_training_runs():
    options = {"rank": 2, "rows": np.arange(24), "dt": 0.025, "scheme": jaxrom.RK4()}
    with pytest.warns(UserWarning, match="NOT met"):
        best = reduce(burgers, RUNS, projection=jaxrom.APG, **options)
        others = [reduce(burgers, RUNS, tau=f * best.rom.tau, **options) for f in (0.5, 2)]
    assert all(best.training_error < other.training_error for other in others)


@pytest.mark.parametrize(
    ("cause", "choices"),
    [
        ("basis", {"rank": 2, "rows": np.arange(24)}),
        ("step", {"dt": 0.1, "scheme": jaxrom.Euler(), "rank": 9, "rows": np.arange(24)}),
        ("sampling", {"rank": 9, "rows": np.arange(9)}),
        ("closure", {"rank": 5, "rows": np.arange(24), "tol": 0.016}),
        ("mismatch", {"rank": 9, "rows": np.arange(24), "rhs": lambda t, y, v: burgers(t, y, 0)}),
    ],
)
def test_a_miss_names_its_cause(cause, choices):
    options = {"rhs": burgers, "scheme": jaxrom.RK4(), "projection": jaxrom.Galerkin} | choices
    with pytest.warns(UserWarning, match=rf"NOT met \({cause}\)"):
        best = reduce(data=RUNS, **options)
    assert not best.ok and best.cause == cause and "NOT met" in repr(best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 5}, "tol must be"),
        ({"budget": 0}, "budget must be"),
        ({"variable_axis": 1}, "variable_axis must be"),
        ({"projection": "apg"}, "projection must be"),
        ({"projection": jaxrom.LSPG, "tau": 1}, "LSPG has none"),
        ({"data": burgers_run(saves=3)}, "at least 5 times"),
        ({"data": [*RUNS, jaxrom.Solution(range(6), [Y0] * 6, 0.1)]}, "constant in time"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        reduce(burgers, **({"data": RUNS} | options))


def test_every_run_is_judged_wherever_it_stands():
    runs = [burgers_run(viscosity) for viscosity in (0.2, 0.02, *np.linspace(0.15, 0.3, 9))]
    best = reduce(burgers, runs, tol=3e-3)
    errors = [error(best, run) for run in runs]
    assert best.ok and max(errors) < 3e-3
    assert best.training_error == pytest.approx(max(errors), rel=1e-4)


def test_out_of_budget_it_says_so_and_holds_a_model_that_runs():
    def wrong(t, y, viscosity):  # There is no time to find that out either.
        return burgers(t, y, 0.0)

    with pytest.warns(UserWarning, match=r"NOT met \(budget\)"):
        best = reduce(wrong, RUNS, budget=1e-3)
    assert best.error == pytest.approx(error(best, RUNS[2]), rel=1e-6)


def test_data_that_no_basis_holds_gets_one_modest_model(rng, monkeypatch):
    ts = np.linspace(0, 1, 20)
    runs = [jaxrom.Solution(ts, np.outer(np.exp(-ts), rng.random(200))) for _ in range(3)]
    built, make = [], build.hyperreduce
    monkeypatch.setattr(build, "hyperreduce", lambda *x, **y: built.append(1) or make(*x, **y))
    with pytest.warns(UserWarning, match=r"NOT met \(basis\).*Add runs"):
        best = reduce(lambda t, y, _: -y, runs)
    assert len(built) == 1 and best.solve(runs[0].ys[0], [0, 1]).ok


def test_a_function_that_is_not_local_is_folded():
    def smoothed(t, y, viscosity):
        return jnp.fft.irfft(jnp.fft.rfft(burgers(t, y, viscosity)) * 0.9 ** np.arange(13))

    runs = [jaxrom.solve(smoothed, Y0, RUNS[0].ts, dt=0.005, args=run.args) for run in RUNS]
    best = reduce(smoothed, runs)
    assert best.ok and best.rom.sample.method in ("tensor", "folded")


def test_initial_state_that_the_basis_cannot_hold_warns(rng, tmp_path):
    jaxrom.save(tmp_path / "best.npz", reduce(burgers, RUNS))
    best = jaxrom.load(tmp_path / "best.npz", burgers)
    best.solve(RUNS[0].ys[20], [0.5, 0.6], args=0.1)
    for y0 in (Y0 + 0.1 * rng.standard_normal(24), Y0 + 1):
        with pytest.warns(jaxrom.warnings.ExtrapolationWarning, match="cannot hold this initial"):
            best.solve(y0, [0, 0.1], args=0.1)
    assert jax.jit(lambda y0: best.solve(y0, [0, 0.1], args=0.1).ok)(Y0)


def test_errors_in_float32_with_a_large_offset_are_measured_truly():
    def rhs(t, u, ambient):
        left, y, right = (jnp.roll(u, shift) - ambient for shift in (1, 0, -1))
        return left**2 - right**2 + 3 * (left - 2 * y + right)

    with jax.enable_x64(False):
        ts, starts = np.float32(RUNS[0].ts), {x: np.float32(x + Y0) for x in (250.0, 300.0, 350.0)}
        runs = [jaxrom.solve(rhs, y0, ts, dt=0.005, args=x) for x, y0 in starts.items()]
        best = reduce(rhs, runs, rows=np.arange(24))
        found = [best.rom.basis.decode(best.solve(x.ys[0], ts, args=x.args).ys) for x in runs]
    pairs = [(np.float64(ys), np.float64(run.ys)) for ys, run in zip(found, runs, strict=True)]
    errors = [np.linalg.norm(ys - u) / np.linalg.norm(u - u.mean(0)) for ys, u in pairs]
    assert best.training_error == pytest.approx(max(errors), rel=0.05)
