"""The search for a scheme and a step."""

import numpy as np
import pytest
from jaxrom.automatic.evidence import Evidence
from jaxrom.automatic.trials import Bench

import jaxrom
from jaxrom.automatic import trials
from jaxrom.io.cache import cached_solve
from tests.models import X, burgers

PROBLEM = jaxrom.Problem(burgers, 1 + np.sin(X), np.linspace(0, 1, 11), dt=0.02)


@pytest.mark.parametrize("make", [jaxrom.Problem.solve, cached_solve])
def test_a_model_that_is_unstable_in_itself_is_given_up_soon(make, monkeypatch):
    runs = [make(PROBLEM, args=viscosity) for viscosity in (0.1, 0.15, 0.2)]
    evidence = Evidence.of(burgers, runs, 5, None, None)
    bench, tried, trial = Bench(evidence.targets, 0.01), [], Bench.trial

    def watched(self, rom, scheme, dt, **options):
        tried.append((scheme, dt))
        return trial(self, rom, scheme, dt, **options)

    monkeypatch.setattr(Bench, "trial", watched)
    growing = jaxrom.Galerkin(lambda t, y, args: 30 * y**3, evidence.basis)
    assert bench.search(growing, None, None).error > 1
    assert all(scheme.explicit and dt > PROBLEM.dt / 3 for scheme, dt in tried)


def test_only_runs_that_blow_up_count_towards_giving_up(monkeypatch):
    runs = [PROBLEM.solve(args=viscosity) for viscosity in (0.1, 0.15, 0.2)]
    evidence = Evidence.of(burgers, runs, 12, None, None)
    bench, rom = Bench(evidence.targets, 0.01), jaxrom.Galerkin(burgers, evidence.basis)
    assert bench.search(rom, jaxrom.RK4(), None).error < 0.01
    monkeypatch.setattr(trials, "_SECONDS_OF_BLOW_UPS", 0.0)
    assert bench.search(rom, jaxrom.BDF2(), None).error < 0.01
    stiff = jaxrom.Galerkin(lambda t, y, args: burgers(t, y, 3.0), evidence.basis)
    given_up = bench.search(stiff, jaxrom.RK4(), None)
    assert given_up.error > 1 and given_up.dt == 1 / 8


def test_a_given_step_that_is_too_long_for_rk4_gets_a_stiff_scheme():
    problem = jaxrom.Problem(burgers, PROBLEM.y0, PROBLEM.ts, dt=0.005)
    runs = [problem.solve(args=viscosity) for viscosity in (2.0, 2.5, 3.0)]
    evidence = Evidence.of(burgers, runs, 8, None, None)
    bench, rom = Bench(evidence.targets, 0.01), jaxrom.Galerkin(burgers, evidence.basis)
    assert bench.trial(rom, jaxrom.RK4(), 0.1).error > 1
    found = bench.search(rom, None, 0.1)
    assert not found.scheme.explicit and found.error < 0.1
