"""What `Reduction.solve` keeps from one call for the next, as a short call is mostly checks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom.core.inputs import as_arguments
from jaxrom.core.solution import Solution, Status
from jaxrom.core.types import Args
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.repeated import RepeatedSolve, times_key
from jaxrom.integrate.solve import prepare
from jaxrom.runtime.prepared import LatestCalls
from jaxrom.validation.domain import Validity
from jaxrom.validation.start import Start

# A solve of more operations than this takes long enough for Ctrl-C to matter, and its call not to.
_SHORT = 1e8


@dataclasses.dataclass(eq=False)
class WarmCall:
    """The latest times of one result, and what follows from them. None holds the result itself."""

    ts: Float[np.ndarray, " times"]
    validity: Validity
    is_short: bool
    require_args: Callable[[Args], None]
    prepared: RepeatedSolve | None = None
    usual_start: Start | None = None

    @classmethod
    def of(cls, best: Any, ts: Any) -> "WarmCall":
        if (call := _latest.get(best, key := times_key(ts))) is None:
            ts, validity = read_times(ts), best.validity
            is_short = best.operations * np.ptp(ts) <= _SHORT * validity.duration
            call = _latest.keep(best, key, cls(ts, validity, is_short, best.rom.args_check()))
        return call

    def solve(self, best: Any, start: Start, args: Args) -> tuple[Solution | None, bool]:
        """None if it is left to `jaxrom.solve`, and whether it is known to be in the domain."""
        if not self.is_short:
            return None, False
        self.require_args(args)
        a0, args = start.coordinates, as_arguments(args)
        if self.prepared is None or (found := self.prepared.again(a0, args)) is None:
            driver: Any = prepare(best.rom, self.ts, best.dt, best.scheme, None, None, 1, False)
            self.prepared = RepeatedSolve(driver, best.rom, a0, args, self.validity.holds_run)
            found = self.prepared(a0, args)
        if not found.is_usual and (found.is_suspect or found.solution.status != Status.OK):
            return None, False
        if start is not self.usual_start:
            if self.validity.departures_of_start(start, self.ts):
                return found.solution, False
            self.usual_start = start
        return found.solution, found.is_usual


_latest = LatestCalls[WarmCall]()
