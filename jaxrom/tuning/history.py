"""The models that a descent has met, and the choice among them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrom.core.solution import spread
from jaxrom.tuning.margin import BOUND
from jaxrom.tuning.merit import penalised

# So many earlier models are tried, if the best one blows up beyond the data.
_FALLBACKS = 8
# A model may grow this many times as large as the one given: the true solution may grow too.
_LEEWAY = 1.5


class Incumbent(NamedTuple):
    """A model that was the best when it was met. It is built only if it is wanted."""

    step: int
    build: Callable[[], Any]
    merits: tuple[float, float]


@dataclasses.dataclass
class History:
    """`checks` are the losses on the validation runs, or else the training losses again."""

    losses: list[float] = dataclasses.field(default_factory=list)
    checks: list[float] = dataclasses.field(default_factory=list)
    records: list[Incumbent] = dataclasses.field(default_factory=list)

    def add(self, build: Callable[[], Any], loss: float, check: float, penalty: float) -> None:
        """A model that is worse than the first by either loss is never the best."""
        self.losses.append(loss)
        self.checks.append(check)
        merits = penalised(check, penalty), penalised(loss, penalty)
        is_no_worse = loss <= self.losses[0] and check <= self.checks[0]
        if not self.records or (is_no_worse and merits < self.records[-1].merits):
            self.records.append(Incumbent(len(self.losses) - 1, build, merits))

    @property
    def steps_since_best(self) -> int:
        return len(self.losses) - 1 - self.records[-1].step

    def best_bounded(self, peak: Callable[[Any], float]) -> tuple[Incumbent, bool]:
        """The best model, and whether its `peak` is bounded.

        One that blows up gives way to an earlier one, unless the first model blows up too.
        """
        first, best = self.records[0], self.records[-1]
        if (own := peak(best.build())) <= BOUND:
            return best, True
        given = own if best is first else peak(first.build())
        if given == np.inf or own <= _LEEWAY * given:
            return best, False
        for record in spread(self.records[-2:0:-1], _FALLBACKS):
            if (own := peak(record.build())) <= max(BOUND, _LEEWAY * given):
                return record, own <= BOUND
        return first, given <= BOUND
