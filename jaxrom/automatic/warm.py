"""What `Reduction.solve` keeps from one call for the next, as a short call is mostly checks."""

import dataclasses
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.core.foreign import as_times
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.repeated import RepeatedSolve
from jaxrom.validation.domain import Validity
from jaxrom.validation.start import Start

# A solve of more operations than this takes long enough for Ctrl-C to matter, and its call not to.
_SHORT = 1e8

# By the identity of the result, which cannot be hashed.
_latest: dict[int, "WarmCall"] = {}


@dataclasses.dataclass(eq=False)
class WarmCall:
    """The latest times of one result, and what follows from them. None holds the result itself."""

    key: tuple[Any, ...]
    ts: Float[np.ndarray, " times"]
    validity: Validity
    is_short: bool
    prepared: RepeatedSolve | None = None
    checked: tuple[Start | None, list[str]] = (None, [])

    @classmethod
    def of(cls, best: Any, ts: Any) -> "WarmCall":
        given = np.asarray(as_times(ts))
        key = given.tobytes(), given.dtype, given.shape, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if (call := _latest.get(id(best))) is None:
            weakref.finalize(best, _latest.pop, id(best), None)
        if call is None or call.key != key:
            ts, validity = read_times(ts), best.validity
            is_short = best.operations * np.ptp(ts) <= _SHORT * validity.duration
            call = _latest[id(best)] = cls(key, ts, validity, is_short)
        return call

    def departures(self, start: Start, args: Args) -> list[str]:
        if (checked := self.checked)[0] is not start:
            checked = self.checked = start, self.validity.departures_of_run(start, self.ts)
        return self.validity.args.departures(args) + checked[1]

    def solve(self, best: Any, start: Start, args: Args) -> Solution | None:
        """None if it is left to `jaxrom.solve`."""
        if not self.is_short:
            return None
        a0, prepared = start.coordinates, self.prepared
        if prepared is None or not prepared.serves(a0, args):
            prepared = RepeatedSolve(best.rom, best.dt, best.scheme, a0, self.ts, args)
            self.prepared = prepared
        return prepared(a0, args)
