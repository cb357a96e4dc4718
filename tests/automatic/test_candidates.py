"""Which models `reduce` goes on to try."""

import functools

import numpy as np
from jaxrom.automatic.evidence import Evidence

import jaxrom
from jaxrom.analysis import fluctuation_error
from jaxrom.automatic import candidates
from jaxrom.automatic.candidates import Choices, Planner
from tests.spaces import fronts

reduce = functools.partial(jaxrom.reduce, progress=False)
ON_ROWS = Choices(np.arange(120), None, None, None, None, None, None)


def test_a_fitted_matrix_is_tried_where_the_dynamics_are_at_fault():
    evidence = Evidence.of(fronts.front, fronts.runs(), 50, None, None)
    planner = Planner(fronts.front, evidence, ON_ROWS, tol=0.01)
    first = planner.candidates()[0]
    floor = evidence.floors[first.rank - 1]
    (fitted,) = planner.with_closure(first, error=10 * floor)
    assert (fitted.evaluator.method, fitted.rank) == ("regression", first.rank)
    assert not planner.with_closure(fitted, error=10 * floor)
    assert not any(planner.with_closure(first, error) for error in (0.009, 2 * floor, np.inf))


def test_a_front_gets_local_bases_where_they_are_thought_cheaper(monkeypatch, tmp_path):
    monkeypatch.setattr(candidates, "_MANY_MODES", 16)
    monkeypatch.setattr(candidates, "_LOCAL_COST", 0.1)
    runs = [fronts.full(inflow) for inflow in np.linspace(1, 1.4, 7)]
    best = reduce(fronts.front, runs, cells=ON_ROWS.cells, budget=1e-3)
    assert best.ok and best.rom.space.count > 1

    jaxrom.save(tmp_path / "best.npz", best)
    loaded, full = jaxrom.load(tmp_path / "best.npz", fronts.front), fronts.full(fronts.HELD_OUT)
    reduced = loaded.solve(fronts.Y0, fronts.TS, args=full.args)
    assert fluctuation_error(best.rom.basis, reduced, full) < 0.01
