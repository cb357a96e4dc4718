"""The user's time budget. With none, nothing that `reduce` chooses depends on the clock."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import TypeVar

from jaxrom.runtime.deadline import OutOfTime, check_deadline, until

Result = TypeVar("Result")

# When each stage must end, as a part of the budget. The call may take half as long again in all.
DIAGNOSIS, FASTER_MODEL, REFIT, GOOD_MODEL, ESTIMATE = 0.4, 0.6, 0.9, 1.0, 1.25


@dataclasses.dataclass(frozen=True)
class Budget:
    """`seconds` is infinite if the user set none."""

    seconds: float = math.inf
    started: float = dataclasses.field(default_factory=time.perf_counter)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def has_time(self, seconds: float) -> bool:
        return self.elapsed + seconds < self.seconds

    def scaled(self, part: float) -> "Budget":
        return dataclasses.replace(self, seconds=part * self.seconds)

    def attempt(self, stage: float, work: Callable[[], Result]) -> Result | None:
        """The result of the work, or None if the stage's time ran out first."""
        try:
            with until(self.started + stage * self.seconds):
                check_deadline()
                return work()
        except OutOfTime:
            check_deadline()  # An attempt that holds this one may be over too.
            return None
