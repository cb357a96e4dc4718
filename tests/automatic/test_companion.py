"""The companion of a trained model."""

import jaxrom
from benchmarks.models import flame
from jaxrom.automatic.budget import Budget
from jaxrom.automatic.build import build
from jaxrom.automatic.candidates import Candidates
from jaxrom.automatic.companion import CompanionSearch
from jaxrom.automatic.data import training_data
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.steps import StepSearch
from jaxrom.automatic.task import Task


def test_it_is_trained_too_where_more_modes_alone_would_not_beat_the_model(monkeypatch):
    model = flame(72, 36)
    chosen = model.train[:3] + model.train[4:]
    runs = [jaxrom.solve(model.rhs, model.y0, model.ts[:41], dt=5e-5, args=x) for x in chosen]
    task = Task(model.rhs, Policy(0.01, companion_accuracy=0.5))
    data = training_data(task, runs)
    candidates = Candidates.of(task, data)
    first = candidates.first()

    def trial(specification):
        rom = build(specification, task, data)
        return StepSearch(rom, data.runs, task.policy).trial(jaxrom.RK4(), 5e-5)

    lean, rich = candidates.lean(first), first._replace(rank=round(1.4 * first.rank))
    # To save time, a few more modes stand in for the model's own training.
    lean = lean._replace(rank=lean.rank + 3)
    monkeypatch.setattr(Candidates, "companions", lambda *_: [rich])
    best, untrained = trial(lean), trial(rich)
    search = CompanionSearch(task, data, candidates, lean, best)
    assert search.richer(Budget()).error < best.held_out.max() / 2 < untrained.held_out.max()
