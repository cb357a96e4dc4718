"""The search, on made-up trials. Nothing here builds or compiles a model."""

import numpy as np
import pytest

from jaxrom import APG, RK4, Galerkin
from jaxrom.automatic.candidates import Candidates
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.search import chosen, next_fallback, next_specification
from jaxrom.automatic.task import Choices
from jaxrom.automatic.trial import Trial

TOL = 0.01
# Below 0.6 tol from rank 23 on.
PROJECTION_ERRORS = 0.8 ** np.arange(1, 61)
CHEAP, DEAR = 1e5, 1e8


def candidates_for(errors=PROJECTION_ERRORS, choices=None, **kinds):
    return Candidates(Policy(TOL), choices or Choices(), errors, None, **kinds)


def trial(error, cost=CHEAP, held_out=None):
    return Trial(np.array([error]), np.array([held_out or error]), cost, "a model", RK4(), 0.1)


def search(outcome, candidates=None):
    """Every specification that is tried, in order, and the one that is chosen."""
    candidates, trials = candidates or candidates_for(), {}
    for propose in (next_specification, next_fallback):
        while specification := propose(trials, candidates):
            assert specification not in trials and len(trials) < 30
            trials[specification] = outcome(specification)
    return list(trials), chosen(trials, TOL)


def test_a_first_model_that_is_accurate_and_fast_ends_the_search(compiles):
    (first,), best = search(lambda _: trial(0.007))
    assert best == first and (first.projection, first.rank) == (Galerkin, 23) and not compiles


@pytest.mark.parametrize(
    ("mends", "count"),
    [
        (lambda x: x.evaluator.method == "regression", 2),
        (lambda x: x.trained, 3),
        (lambda x: x.projection is APG and x.fine_scales, 4),
    ],
)
def test_a_closure_is_tried_before_more_modes(mends, count):
    tried, best = search(lambda x: trial(0.007 if mends(x) or x.rank > 23 else 0.05, DEAR))
    assert best == tried[count - 1] and {x.rank for x in tried[:count]} == {23}


@pytest.mark.parametrize("rank", [None, 23])
def test_a_fast_model_gets_fine_scales_only_when_more_modes_and_training_fail(rank):
    candidates = candidates_for(choices=Choices(rank=rank))
    tried, best = search(
        lambda x: trial(0.007 if x.fine_scales or x.rank > 23 else 0.03), candidates
    )
    assert any(x.fine_scales for x in tried) == best.fine_scales == (rank is not None)
    assert rank is None or tried[-2].trained


def test_a_miss_on_held_out_runs_alone_gets_more_modes_and_no_closure():
    tried, best = search(lambda x: trial(0.005, DEAR, held_out=0.03 if x.rank < 40 else 0.009))
    assert best.rank >= 40 and all(x.projection is Galerkin and not x.trained for x in tried)


def test_the_fewest_operations_win_among_those_that_meet_tol():
    tried, best = search(lambda x: trial(0.009, DEAR / 2) if x.trained else trial(0.001, DEAR))
    assert best.trained and not tried[0].trained


def test_ranks_stop_growing_when_they_stop_helping():
    tried, _ = search(lambda _: trial(0.011, held_out=0.02), candidates_for(0.97 ** np.arange(250)))
    assert len({x.rank for x in tried}) <= 1 + Policy.patience


def test_an_expensive_model_gets_one_failure():
    tried, _ = search(lambda _: trial(0.05, cost=1e10))
    assert len({x.rank for x in tried}) == 2 and not any(x.trained for x in tried)


def test_a_poor_basis_gets_the_first_small_model_that_runs():
    candidates = candidates_for(0.99 ** np.arange(1, 200))
    tried, best = search(lambda x: trial(0.5) if x.rank < 10 else Trial.failed(), candidates)
    assert [x.rank for x in tried] == [24, 8] and best == tried[-1]


def test_what_the_user_has_fixed_stays():
    choices = Choices(projection=Galerkin, rank=30, dt=0.1)
    tried, _ = search(lambda _: trial(0.05, DEAR), candidates_for(choices=choices))
    assert all((x.projection, x.rank, x.trained) == (Galerkin, 30, False) for x in tried)


def test_a_projection_is_tried_only_if_no_learned_model_will_do():
    candidates = candidates_for(learns=True)
    (learned,), _ = search(lambda _: trial(0.007), candidates)
    tried, best = search(lambda x: trial(0.05 if x.is_learned else 0.007), candidates)
    assert learned.is_learned and tried[0] == learned and best.projection is Galerkin
    assert any(x.is_learned and x.trained for x in tried)


def test_from_data_alone_every_model_is_learned():
    tried, _ = search(lambda _: Trial.failed(), candidates_for(learns=True, projects=False))
    assert len(tried) > 1 and all(x.is_learned for x in tried)
