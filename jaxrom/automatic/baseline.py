"""How long the full model takes, for a speed-up."""

from typing import Any

import numpy as np

from jaxrom.analysis.stability import spectrum
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.integrate import BDF2, BDF3, RK4, SSPRK3, Euler, ImplicitEuler, solve
from jaxrom.integrate.solve import Scheme
from jaxrom.runtime.timing import timed

_EXPLICIT: dict[int, Scheme] = {1: Euler(), 3: SSPRK3(), 4: RK4()}
_IMPLICIT: dict[int, Scheme] = {1: ImplicitEuler(), 2: BDF2(), 3: BDF3()}
_SECONDS = 3.0


def time_full_model(
    rhs: RightHandSide, run: Solution, dt: float | None, scheme: Scheme | None
) -> tuple[float, str]:
    """The seconds that `run` takes, and how they were found. NaN if it does not run.

    A long run is timed over its first few seconds, and scaled up.
    """
    start, span = float(run.ts[0]), float(run.ts[-1] - run.ts[0])
    y0, stats = index_leaves(run.ys, 0), run.stats
    if scheme is None and "order" in stats:
        scheme = (_IMPLICIT if "iterations" in stats else _EXPLICIT)[int(stats["order"])]
    if dt is None and "order" in stats:
        dt = (float(stats["t_reached"]) - start) / int(stats["steps"])
    scheme, guessed = scheme or SSPRK3(), dt is None
    if dt is None:
        radius = abs(spectrum(rhs, y0, t=start, args=run.args, count=1, rtol=1e-2)[0])
        dt = 1 / max(radius / 1.7, (len(run.ts) - 1) / span)  # SSP-RK3's reach along both axes.

    def seconds_per_step(steps: int) -> float:
        options: Any = {"dt": dt, "scheme": scheme, "args": run.args, "throw": False}
        full, timing = timed(lambda: solve(rhs, y0, [start, start + steps * dt], **options))
        return timing.run / steps if full.ok else np.nan

    total = max(round(span / dt), 1)
    seconds_per_step(1)  # The first call also loads the program.
    pace = seconds_per_step(steps := min(total, 20))
    if pace > 0:
        pace = seconds_per_step(steps := int(np.clip(_SECONDS / pace, steps, total)))
    notes = [f"{type(scheme).__name__} at dt = {dt:.3g}"]
    notes += ["a step estimated from its stability"] * guessed
    notes += [f"timed over {steps} of {total} steps" if pace > 0 else "which failed: pass full_dt"]
    return pace * total, ", ".join(notes)
