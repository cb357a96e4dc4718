"""The search for a scheme and a step."""

import numpy as np
import pytest

import jaxrom
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.steps import StepSearch
from jaxrom.io.cache import cached_solve
from tests.automatic.setups import data_in
from tests.models import X, burgers

PROBLEM = jaxrom.Problem(burgers, 1 + np.sin(X), np.linspace(0, 1, 11), dt=0.02)


def search(rhs, data, **thresholds):
    return StepSearch(jaxrom.Galerkin(rhs, data.basis), data.runs, Policy(0.01, **thresholds))


@pytest.mark.parametrize("make", [jaxrom.Problem.solve, cached_solve])
def test_a_model_that_is_unstable_in_itself_is_given_up_soon(make, monkeypatch):
    runs = [make(PROBLEM, args=viscosity) for viscosity in (0.1, 0.15, 0.2)]
    tried, trial = [], StepSearch.trial

    def watched(self, scheme, dt, **options):
        tried.append((scheme, dt))
        return trial(self, scheme, dt, **options)

    monkeypatch.setattr(StepSearch, "trial", watched)
    growing = search(lambda t, y, args: 30 * y**3, data_in(burgers, runs, 5))
    assert growing.best(None, None).error > 1
    assert all(scheme.explicit and dt > PROBLEM.dt / 3 for scheme, dt in tried)


def test_only_runs_that_blow_up_count_towards_giving_up():
    data = data_in(burgers, [PROBLEM.solve(args=nu) for nu in (0.1, 0.15, 0.2)], 12)
    assert search(burgers, data).best(jaxrom.RK4(), None).error < 0.01
    assert search(burgers, data, blow_up_cost=0).best(jaxrom.BDF2(), None).error < 0.01
    stiff = search(lambda t, y, args: burgers(t, y, 3.0), data, blow_up_cost=0)
    given_up = stiff.best(jaxrom.RK4(), None)
    assert given_up.error > 1 and given_up.dt == 1 / stiff.policy.fewest_steps


def test_a_given_step_that_is_too_long_for_rk4_gets_a_stiff_scheme():
    problem = jaxrom.Problem(burgers, PROBLEM.y0, PROBLEM.ts, dt=0.005)
    data = data_in(burgers, [problem.solve(args=nu) for nu in (2.0, 2.5, 3.0)], 8)
    assert search(burgers, data).trial(jaxrom.RK4(), 0.1).error > 1
    found = search(burgers, data).best(None, 0.1)
    assert not found.scheme.explicit and found.error < 0.1
