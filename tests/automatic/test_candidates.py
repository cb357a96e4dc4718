"""Which models `reduce` goes on to try."""

import functools

import numpy as np

import jaxrom
from jaxrom.analysis import fluctuation_error
from jaxrom.automatic.candidates import Candidates
from jaxrom.automatic.search import next_specification
from jaxrom.automatic.trial import Trial
from tests.automatic.setups import change_policy, data_in, task_for
from tests.spaces import fronts

reduce = functools.partial(jaxrom.reduce, progress=False)
CELLS = np.arange(120)


def test_a_fitted_matrix_is_tried_where_the_dynamics_are_at_fault():
    data = data_in(fronts.front, fronts.runs(), 50)
    candidates = Candidates.of(task_for(fronts.front, cells=CELLS), data)
    first = candidates.first()
    least = data.projection_errors[first.rank - 1]

    def after(error, *tried):
        trial = Trial(np.array([error]), np.array([error]), cost=1e5, rom="a model")
        return next_specification(dict.fromkeys(tried, trial), candidates)

    fitted = after(10 * least, first)
    assert (fitted.evaluator.method, fitted.rank) == ("regression", first.rank)
    assert after(10 * least, first, fitted).rank > first.rank
    assert all(after(error, first) != fitted for error in (0.009, 2 * least, np.inf))


def test_a_front_gets_local_bases_where_they_are_thought_cheaper(monkeypatch, tmp_path):
    change_policy(monkeypatch, local_from_rank=16, local_cost=0.1)
    runs = [fronts.full(inflow) for inflow in np.linspace(1, 1.4, 7)]
    best = reduce(fronts.front, runs, cells=CELLS)
    assert best.ok and best.rom.space.count > 1

    jaxrom.save(tmp_path / "best.npz", best)
    loaded, full = jaxrom.load(tmp_path / "best.npz", fronts.front), fronts.full(fronts.HELD_OUT)
    reduced = loaded.solve(fronts.Y0, fronts.TS, args=full.args)
    assert fluctuation_error(best.rom.basis, reduced, full) < 0.01
