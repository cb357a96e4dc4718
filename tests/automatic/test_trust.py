"""A `Reduction` warns outside what was validated, and estimates its own error."""

import dataclasses
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.core.warnings import ExtrapolationWarning
from jaxrom.validation import start
from jaxrom.validation.ranges import Ranges
from tests.models import Y0, X, burgers

TS = np.linspace(2, 3, 31)


def rhs(t, y, args):
    """A flow, and a dye in units of 1e-6."""
    flow = burgers(t, y["flow"], args["nu"])
    return {"flow": flow, "dye": 1e-6 * burgers(t, 1e6 * y["dye"], 2 * args["nu"])}


def initial(args):
    return {"flow": args["size"] * Y0, "dye": 1e-6 * np.sin(X)}


def at(nu=0.15, size=1.0):
    return {"nu": nu, "size": size}


PROBLEM = jaxrom.Problem(rhs, initial, TS, 1 / 150)


@pytest.fixture(scope="module")
def best():
    corners = [at(nu, size) for nu in (0.1, 0.2) for size in (0.9, 1.1)]
    runs = [PROBLEM.solve(args=args) for args in [*corners, at()]]
    return jaxrom.reduce(PROBLEM, runs, progress=False)


def true_error(best, ts, args, y0=initial):
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        found = best.rom.basis.decode(best.solve(y0, ts, args=args).ys)
    full = PROBLEM.solve(y0=y0, ts=ts, args=args).ys
    return max(
        np.linalg.norm(found[k] - u) / np.linalg.norm(u - u.mean(0)) for k, u in full.items()
    )


def test_no_warning_comes_inside_the_range_or_on_its_edge(best):
    for args in (at(0.1, 0.9), at(0.2, 1.1), at(0.12, 1.04), at(np.float32(0.2), 1)):
        assert best.solve(initial(args), TS, args=args).ok
    halfway = jax.tree.map(lambda ys: ys[15], PROBLEM.solve(args=at(0.12, 1.04)).ys)
    assert best.solve(halfway, TS[15:], args=at(0.12, 1.04)).ok


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"args": at(0.25)}, r"args\['nu'\] = 0.25 is above .* \[0.1, 0.2\] by 0.05, .* 50%"),
        ({"args": at(0.0999)}, r"args\['nu'\] = 0.0999 is below"),
        ({"ts": np.linspace(2, 4, 31)}, r"ts\[-1\] = 4 is above .* \[2, 3\] by 1,"),
        ({"ts": TS - 0.5}, r"ts\[0\] = 1.5 is below"),
        ({"y0": initial(at(size=1.3))}, "times as far from the training runs' initial states"),
        ({"y0": initial(at()) | {"dye": 1e-6 * np.sin(11 * X)}}, "cannot hold this initial state"),
    ],
)
def test_a_warning_says_what_is_outside_and_by_how_much(best, change, message):
    with pytest.warns(ExtrapolationWarning, match=message) as raised:
        best.solve(**({"y0": initial(at()), "ts": TS, "args": at()} | change))
    assert len(raised) == 1 and raised[0].filename == __file__


def test_a_failure_outside_names_that_as_its_cause_and_is_estimated_as_infinite(best):
    with pytest.raises(jaxrom.SolveError, match=r"likely cause .*args\['nu'\] = -30") as raised:
        best.solve(initial, TS, args=at(-30.0))
    assert "smaller dt" not in str(raised.value) and not raised.value.solution.ok
    assert best.estimate_error(initial, TS, args=at(-30.0)) == np.inf


def test_a_call_that_is_refused_gives_its_error_and_no_warning(best):
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="args has"):
        best.solve(initial(at()), TS)
    with pytest.raises(ValueError, match="two different times"):
        best.estimate_error(initial, [2.0, 2.0], args=at())


def test_a_failed_companion_gives_infinity(best):
    unstable = dataclasses.replace(best.companion, dt=0.5)
    ts = np.linspace(2, 30, 31)
    assert np.isfinite(best.estimate_error(initial, ts, args=at()))
    assert (
        dataclasses.replace(best, companion=unstable).estimate_error(initial, ts, args=at())
        == np.inf
    )


@pytest.mark.parametrize(
    ("ts", "args"),
    [(TS, at(0.12, 1.05)), (TS, at(0.03)), (TS, at(size=1.6)), (np.linspace(2, 4, 31), at())],
)
def test_the_estimate_is_within_a_factor_of_two(best, ts, args):
    assert 0.5 < best.estimate_error(initial, ts, args=args) / true_error(best, ts, args) < 2


def test_the_estimate_is_not_below_the_truth_on_the_held_out_run(best):
    estimate = best.estimate_error(initial, TS, args=at())
    assert 0.999 * true_error(best, TS, at()) < estimate < 1.2 * best.error


def test_the_estimate_counts_what_both_bases_lose_of_y0(best):
    y0 = initial(at()) | {"flow": Y0 + 0.3 * np.cos(12 * X)}
    assert best.estimate_error(y0, TS, args=at()) > true_error(best, TS, at(), y0) / 2 > 0.03


def test_a_batch_gives_what_its_members_do(best):
    batch = [at(0.12), at(0.3, 1.05), at(-30.0), at(0.2, 0.9)]
    each = [best.estimate_error(initial, TS, args=args) for args in batch]
    stacked = jax.tree.map(lambda *values: np.array(values), *batch)
    for args in (batch, stacked):
        assert_allclose(best.estimate_error(initial, TS, args=args), each, 1e-6)
    with pytest.warns(ExtrapolationWarning, match=r"2 of 4 members .* member 1, args\['nu'\]"):
        runs = best.sweep(initial, TS, args=batch, progress=False)
    assert_array_equal(runs.stats["extrapolated"], [False, True, True, False])
    assert_allclose(runs[3].ys, best.solve(initial, TS, args=batch[3]).ys, atol=1e-12)


def test_under_transformations(best):
    y0 = initial(at())

    def last(nu):
        return best.solve(y0, TS, args=at(nu)).ys[-1, 0]

    @jax.jit
    def flags_and_errors(sizes):
        states = jax.vmap(lambda size: initial(at(size=size)))(sizes)
        runs = best.sweep(states, TS, args=at(), over="y0")
        errors = jax.vmap(lambda y0: best.estimate_error(y0, TS, args=at()))(states)
        return runs.stats["extrapolated"], errors

    assert_allclose(jax.grad(last)(0.15), (last(0.1501) - last(0.1499)) / 2e-4, 1e-5)
    flags, errors = flags_and_errors(jnp.array([1.0, 1.5]))
    assert_array_equal(flags, [False, True])
    assert_allclose(errors[0], best.estimate_error(y0, TS, args=at()), 1e-6)
    with pytest.warns(ExtrapolationWarning, match=r"ts\[-1\]"):
        jax.eval_shape(lambda nu: best.solve(y0, 2 * TS, args=at(nu)).ys, 0.5)


def test_the_range_and_the_estimate_are_saved(best, tmp_path):
    jaxrom.save(tmp_path / "best.npz", best)
    loaded = jaxrom.load(tmp_path / "best.npz", rhs)
    errors = [float(each.estimate_error(initial, TS, args=at(0.3))) for each in (best, loaded)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9) and repr(loaded) == repr(best)
    with pytest.warns(ExtrapolationWarning, match="is above"):
        loaded.solve(initial, TS, args=at(0.3))


def test_an_older_file_says_that_it_has_no_estimate():
    old = jaxrom.load(Path(__file__).parents[1] / "io/version_1/reduction.npz", burgers)
    with pytest.raises(ValueError, match=r"no error estimate.*reduce again"):
        old.estimate_error(Y0, TS, args=0.1)


def test_a_state_is_encoded_once_unless_it_changes(best, monkeypatch):
    calls, encode = [], start._encode
    monkeypatch.setattr(start, "_encode", lambda *x: calls.append(1) or encode(*x))
    y0, solve = initial(at(size=0.97)), functools.partial(best.solve, ts=TS, args=at())
    before = [solve(y0).ys[0] for _ in range(2)]
    y0["flow"] *= 1.01
    assert_allclose(solve(y0).ys[0], best.rom.basis.encode(y0), atol=1e-12)
    assert len(calls) == 2 and not np.allclose(before[1], best.rom.basis.encode(y0))


@pytest.mark.parametrize(
    ("training", "inside", "outside", "message"),
    [
        ([1, 3], 2.5, np.int64(4), "args = 4 is above"),
        ([0.5, 0.5], np.float32(0.5), 0.6, "0.1 from 0.5, its only training value"),
        ([(1.0, "a"), (2.0, "a")], (1.5, "a"), (np.nan, "a"), r"args[0] = nan"),
        ([1j, 1 + 0j], 0.5, 0.5 + 2j, "args.imag = 2 is above"),
        ([np.zeros((2, 2)), np.ones((2, 2))], np.eye(2), np.diag([1, 3.0]), "args[1, 1] = 3 is"),
        ([np.zeros(2), np.ones(2)], np.ones(2), None, "no args of shape (2,)"),
    ],
)
def test_kinds_of_args(training, inside, outside, message):
    ranges = Ranges.of(training)
    assert ranges.holds(inside) and not ranges.departures(inside) and not ranges.is_batch(inside)
    assert not ranges.holds(outside) and message in ranges.departures(outside)[0]
    assert ranges.is_batch([inside] * 3)


def test_a_large_field_that_has_passed_lets_no_other_by():
    ranges, field = Ranges.of([(np.zeros(5000), 0.0), (np.ones(5000), 1.0)]), jnp.full(5000, 0.5)
    assert not ranges.departures((field, 0.5)) and not ranges.departures((field, 0.7))
    assert "args[1] = 2 is above" in ranges.departures((field, 2.0))[0]
    for _ in range(2):
        assert "args[0][7] = 9 is" in ranges.departures((field.at[7].set(9), 0.5))[0]


def test_plots_mark_the_training_runs_and_the_failures(best):
    def marks(ax):
        return {each.get_label(): each.get_offsets() for each in ax.collections}

    line = [at(0.12), at(0.3), at(-30.0), at(0.2)]
    ax = jaxrom.plot.estimated_error(best, initial, TS, line, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata()[1], best.estimate_error(initial, TS, args=line[0]))
    assert set(marks(ax)["training runs"][:, 0]) == {0.1, 0.15, 0.2}
    assert ax.get_xlim()[0] < marks(ax)["failed"][:, 0].min() == -30
    plane = [*line[:3], at(0.2, 1.1)]
    ax = jaxrom.plot.estimated_error(best, initial, TS, plane, ax=Figure().subplots())
    assert marks(ax)["failed"].tolist() == [[-30, 1]] and len(marks(ax)["training runs"]) == 5
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("args['nu']", "args['size']")
    with pytest.raises(ValueError, match="one or two numbers"):
        jaxrom.plot.estimated_error(best, initial, TS, [at()])
