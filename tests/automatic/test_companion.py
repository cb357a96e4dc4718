"""The companion of a trained model."""

import math
import time

from jaxrom.automatic.evidence import Evidence

import jaxrom
from benchmarks.models import flame
from jaxrom.automatic.candidates import Choices
from jaxrom.automatic.companion import CompanionSearch
from jaxrom.automatic.search import Search


def test_it_is_trained_too_where_more_modes_alone_would_not_beat_the_model():
    model, tol, choices = flame(72, 36), 1e-2, Choices(*[None] * 7)
    chosen = model.train[:3] + model.train[4:]
    runs = [jaxrom.solve(model.rhs, model.y0, model.ts[:41], dt=5e-5, args=x) for x in chosen]
    evidence = Evidence.of(model.rhs, runs, None, None, None, tol)
    search = Search(model.rhs, evidence, choices, tol, time.perf_counter(), None, lambda _: None)
    first = search.planner.candidates()[0]

    def trial(rom):
        return search.bench.trial(rom, jaxrom.RK4(), 5e-5, on_all=True)

    lean, rich = search.planner.to_train(first), first._replace(rank=math.ceil(1.4 * first.rank))
    # To save time, a few more modes stand in for the model's own training.
    lean = lean._replace(rank=lean.rank + 3)
    best, untrained = (trial(x.build(model.rhs, evidence, choices)) for x in (lean, rich))
    search.tried = {lean: best, rich: untrained}
    companion = CompanionSearch(search, best, evidence, math.inf).run()
    assert companion.error < best.held_out.max() / 2 < untrained.held_out.max()
