"""`reduce(problem)` chooses its own training runs."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxrom
from jaxrom.analysis import fluctuation_error
from jaxrom.automatic import greedy
from jaxrom.automatic.budget import Budget
from jaxrom.io import cache
from tests.models import X, burgers

reduce = functools.partial(jaxrom.reduce, progress=False)
PROBLEM = jaxrom.Problem(
    lambda t, y, args: burgers(t, y, args[0]),
    y0=lambda args: 1 + args[1] * np.sin(X),
    ts=np.linspace(0, 1, 21),
    dt=0.01,
    train_args=[[nu, size] for nu in np.linspace(0.1, 0.3, 5) for size in np.linspace(0.5, 1, 5)],
)


def error(best, full):
    reduced = best.solve(PROBLEM.y0, full.ts, args=full.args)
    return float(fluctuation_error(best.rom.basis, reduced, full))


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_few_runs_serve_every_candidate_and_a_kill_loses_none(monkeypatch, tmp_path):
    made, run = [], cache._run
    monkeypatch.setattr(cache, "_run", lambda *x: made.append(1) or run(*x))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(greedy, "training_data", interrupt)
        reduce(PROBLEM)
    assert len(made) == 4

    best = reduce(PROBLEM, tol=1e-2)
    assert best.ok and len(made) == len(best.runs) < 10
    assert max(error(best, PROBLEM.solve(args=args)) for args in PROBLEM.train_args) < 1.5e-2
    last = best.tests[-1]
    assert PROBLEM.train_args[last["candidate"]] == best.runs[-1].args
    assert last["error"] == pytest.approx(error(best, best.runs[-1]), rel=1e-6)
    estimates = best.estimate_error(PROBLEM.y0, PROBLEM.ts, args=PROBLEM.train_args)
    assert estimates.shape == (25,)
    assert estimates[last["candidate"]] == pytest.approx(last["estimate"], rel=1e-9)

    jaxrom.save(tmp_path / "best.npz", best)
    loaded = jaxrom.load(tmp_path / "best.npz", PROBLEM.rhs)
    assert loaded.tests == best.tests and loaded.runs == ()


def test_out_of_budget_it_holds_a_model_and_says_that_it_is_not_done():
    with pytest.warns(UserWarning, match=r"NOT met \(budget\)"):
        best = reduce(PROBLEM, rank=3, budget=1e-3)
    assert len(best.runs) == 4 and best.companion.blind
    assert best.error == pytest.approx(error(best, best.runs[0]), rel=1e-6)
    assert best.estimate_error(PROBLEM.y0, PROBLEM.ts, args=[0.5, 0.7]) == np.inf


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((PROBLEM, 1e-2), TypeError, "tol by keyword"),
        ((PROBLEM.rhs,), TypeError, "needs full runs"),
        ((dataclasses.replace(PROBLEM, train_args=[]),), ValueError, "train_args is empty"),
        (
            (dataclasses.replace(PROBLEM, train_args=[[0.1, 1.0], [-30.0, 1.0]]),),
            jaxrom.SolveError,
            r"full model failed at args = \[-30",
        ),
    ],
)
def test_mistakes(arguments, kind, message):
    with pytest.raises(kind, match=message):
        reduce(*arguments)


def test_candidates_that_repeat_are_merged_and_one_at_rest_is_left_out_by_name():
    problem = jaxrom.Problem(
        lambda t, y, size: burgers(0.0, y, 0.2) - burgers(0.0, 0 * y, 0.2),
        lambda size: size * np.sin(X),
        PROBLEM.ts,
        dt=0.01,
        train_args=[0.0, 0.5, 0.5, 0.75, 0.75, 1.0, 0.9],
    )
    with pytest.warns(jaxrom.warnings.DataWarning, match=r"args = 0\.0 stays at rest"):
        best = reduce(problem)
    assert best.ok and sorted(float(run.args) for run in best.runs) == [0.5, 0.75, 0.9, 1.0]


def test_a_test_that_fails_with_no_time_to_mend_it_shows_in_the_result(monkeypatch):
    def fails(self, model, number, estimates):
        self.budget = Budget(1e-9)
        return {"y": 0.3}

    monkeypatch.setattr(greedy.Greedy, "_test", fails)
    with pytest.warns(UserWarning, match="NOT met"):
        best = reduce(PROBLEM)
    assert best.error == 0.3 and "0.3 on the test run at args" in repr(best)
