import numpy as np

import jaxrom
from jaxrom.automatic import evaluate
from tests.automatic.setups import change_policy
from tests.models import burgers, burgers_run

RUNS = [burgers_run(viscosity) for viscosity in (0.2, 0.1, 0.15, 0.125, 0.175)]


def test_reduce_trains_a_lean_model_that_meets_tol_only_by_its_training(monkeypatch):
    # So small a model is fast enough already, and would not be worth training. Its forcing goes on
    # to phases that the runs never show, so it is not tried beyond them.
    change_policy(monkeypatch, fast_enough=0.0, least_gain=1e-6, horizon=1.0)
    outcomes, train = [], evaluate.train

    def watched(start, *rest):
        outcomes.append((start, train(start, *rest)))
        return outcomes[-1][1]

    monkeypatch.setattr(evaluate, "train", watched)
    best = jaxrom.reduce(burgers, RUNS, scheme=jaxrom.Euler(), progress=False)
    before, after = outcomes[0]
    assert best.ok and after.error < 0.01 < before.error < np.inf
