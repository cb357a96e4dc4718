"""What `Reduction.solve` keeps from one call for the next, as a short call is mostly checks."""

import dataclasses
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.core.foreign import as_times
from jaxrom.core.inputs import as_args_for_one_call
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.repeated import RepeatedSolve
from jaxrom.runtime.tree_spec import TreeSpec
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
    usual_start: Start | None = None

    @classmethod
    def of(cls, best: Any, ts: Any) -> "WarmCall":
        given = ts if type(ts) is np.ndarray and ts.dtype == float else np.asarray(as_times(ts))
        key = given.tobytes(), given.dtype, given.shape, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if (call := _latest.get(id(best))) is None:
            weakref.finalize(best, _latest.pop, id(best), None)
        if call is None or call.key != key:
            ts, validity = read_times(ts), best.validity
            is_short = best.operations * np.ptp(ts) <= _SHORT * validity.duration
            call = _latest[id(best)] = cls(key, ts, validity, is_short)
        return call

    def solve(self, best: Any, start: Start, args: Args) -> tuple[Solution | None, bool]:
        """None if it is left to `jaxrom.solve`, and whether it is known to be in the domain."""
        if not self.is_short:
            return None, False
        a0, prepared, args = start.coordinates, self.prepared, as_args_for_one_call(args)
        spec, arrays = TreeSpec.of((a0, args))
        if prepared is None or not prepared.serves(spec):
            test = self.validity.holds_run
            prepared = RepeatedSolve(best.rom, best.dt, best.scheme, a0, self.ts, args, test)
            self.prepared = prepared
        solution, is_usual = prepared(arrays, args)
        if start is not self.usual_start:
            if self.validity.departures_of_start(start, self.ts):
                return solution, False
            self.usual_start = start
        return solution, is_usual
