"""How the full model is run, and how long that takes."""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.analysis.stability import spectrum
from jaxrom.core.kinds import is_built_in, kinds_of
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args, RightHandSide
from jaxrom.dynamics import DAE, as_full_model
from jaxrom.integrate import BDF2, SSPRK3, AbstractScheme, solve
from jaxrom.integrate.model import as_model
from jaxrom.integrate.solve import Scheme, start_run, trial_solve
from jaxrom.runtime.timing import timed

# SSP-RK3 is stable out to this |λΔt| along both axes.
_REACH = 1.7
# The fewest steps over which a DAE is timed.
_DAE_STEPS = 16


class FullSolver(NamedTuple):
    """The full model with a scheme and a step. A `guessed` step is its stable one.

    A model that takes its own steps has no scheme.
    """

    rhs: RightHandSide
    scheme: Scheme | None
    dt: float
    guessed: bool = False

    @classmethod
    def of(
        cls, rhs: RightHandSide, run: Solution, dt: float | None, scheme: Scheme | None
    ) -> "FullSolver":
        """What is not given is taken from the solve that made `run`, if one did."""
        if (own := as_full_model(rhs).dt) is not None:
            return cls(rhs, None, own)
        scheme = scheme or _scheme_that_made(run)
        if dt is None and scheme is not None and "order" in run.stats:
            dt = _step_that_made(run)
        if isinstance(rhs, DAE):
            return cls(rhs, scheme or BDF2(), dt or float(np.diff(np.asarray(run.ts)).mean()))
        if dt is not None:
            return cls(rhs, scheme or SSPRK3(), dt)
        ts, y0 = np.asarray(run.ts, float), state_at(run, 0)
        radius = abs(spectrum(rhs, y0, t=ts[0], args=run.args, count=1, rtol=1e-2)[0])
        dt = 1 / max(radius / _REACH, (len(ts) - 1) / np.ptp(ts))
        return cls(rhs, scheme or SSPRK3(), float(dt), guessed=True)

    @property
    def rates_per_step(self) -> int:
        """An implicit step takes some Newton steps, each with its Krylov steps or its factors."""
        if self.scheme is None:
            return 1
        if isinstance(self.rhs, DAE):
            return 1000
        is_explicit = isinstance(self.scheme, AbstractScheme) and self.scheme.explicit
        return self.scheme.order if is_explicit else 30  # type: ignore[return-value]

    def count_steps(self, span: float) -> int:
        # The slack is for times that have passed through single precision.
        return max(math.ceil(span / self.dt * (1 - 1e-4)), 1)

    def advance(self, y: PyTree, start: float, end: float, args: Args) -> Solution:
        """In whole steps, so that every call is the same program."""
        if self.scheme is None:
            return solve(self.rhs, y, [start, end], args=args, throw=False)
        dt = (end - start) / self.count_steps(end - start)
        model = as_model(start_run(self.rhs, [start, end], y, args)[0], y)
        return trial_solve(model, y, [start, end], dt=dt, scheme=self.scheme, args=args)

    def seconds_for(self, run: Solution, limit: float) -> tuple[float, str]:
        """The time that `run` takes, and how it was found. NaN if it does not run.

        A long run is timed over its first `limit` seconds, and scaled up.
        """
        ts, y0 = np.asarray(run.ts, float), state_at(run, 0)

        def seconds(steps: int) -> float:
            full, timing = timed(lambda: self.advance(y0, ts[0], ts[0] + steps * self.dt, run.args))
            return timing.run if full.status.item() == 0 else np.nan

        total = max(round(np.ptp(ts) / self.dt), 1)
        pace = first = seconds(steps := 1)  # The first call also loads the program.
        # A DAE's first step also solves its constraints and factors its matrix. The rest do not.
        if isinstance(self.rhs, DAE) and first > 0 and total > 1:
            first, steps = seconds(1), min(_DAE_STEPS, total)
            whole = seconds(steps)
            pace = (whole + max(whole - first, 0) * (total - steps) / (steps - 1)) / total
        # The overhead of a call inflates the pace of few steps, so they grow in turns.
        while pace > 0 and (more := int(min(limit / pace, total))) > 1.5 * steps:
            pace = seconds(steps := more) / steps
        name = "its own step" if self.scheme is None else type(self.scheme).__name__
        notes = [f"{name} at dt = {self.dt:.3g}"]
        notes += ["a step estimated from its stability"] * self.guessed
        notes += [
            f"timed over {steps} of {total} steps" if pace > 0 else "which failed: pass full_dt"
        ]
        return pace * total, ", ".join(notes)


def state_at(run: Solution, index: int) -> PyTree:
    """On the host, where indexing compiles nothing."""
    return index_leaves(jax.device_get(run.ys), index)


def explicit_step(run: Solution) -> float | None:
    """A step at which an explicit scheme is stable on the full model, if one made this run."""
    scheme = _scheme_that_made(run)
    return _step_that_made(run) if scheme is not None and scheme.explicit else None


def _step_that_made(run: Solution) -> float:
    return (float(run.stats["t_reached"]) - float(np.asarray(run.ts)[0])) / int(run.stats["steps"])


def _scheme_that_made(run: Solution) -> AbstractScheme | None:
    """With its default settings. Release 0.1 recorded only the order and whether it iterated."""
    stats = run.stats
    if "order" not in stats:
        return None
    for kind in kinds_of(AbstractScheme)[::-1]:  # type: ignore[type-abstract]
        if "scheme" in stats:
            matches = kind.code() == int(stats["scheme"])
        else:
            family = kind.iterates if "iterations" in stats else kind.explicit
            matches = is_built_in(kind) and family and kind.order == int(stats["order"])
        if matches:
            with contextlib.suppress(TypeError):  # It has settings that must be given.
                return kind()
    return None
