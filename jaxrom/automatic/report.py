"""A `Reduction` in words."""

import math
from typing import Any, Literal

Cause = Literal["basis", "closure", "sampling", "step", "budget", "mismatch", "chaos"]

_ADVICE = {
    "basis": "even the projection on the basis misses it{by}. Add runs at parameters between "
    "these, and save more often if a front moves by more than its width between saves; "
    "or allow a larger rank",
    "closure": "the basis could, but the reduced dynamics drift, on the whole mesh too. Try a "
    "larger rank, weights that balance the variables, or a richer tau with tune",
    "sampling": "the model meets it on the whole mesh, but not on the sampled rows. Give cells=, "
    "more rows or more snapshots",
    "step": "the given dt is too large for it. Leave dt out, or lower it",
    "budget": "the time ran out first. Raise budget, or leave it out",
    "mismatch": "the function does not reproduce the data. {evidence}. Check each run's args and "
    "times, the units, and the terms and boundary conditions. If the data is from a coarse step, "
    "give that as dt= and scheme=",
    "chaos": "the run is chaotic, so no model can follow it for that long. {evidence}. Reduce "
    "shorter runs, or build a model by hand, train it with tune(window=) and judge its statistics",
}


def verdict(best: Any) -> str:
    if best.cause is None:
        return f"tol = {best.tol:g} is met."
    by = "" if best.projection_error is None else f", with {best.projection_error:.2g}"
    advice = _ADVICE[best.cause].format(by=by, evidence=best.evidence)
    return f"tol = {best.tol:g} is NOT met ({best.cause}): {advice}."


def report(best: Any) -> str:
    payback = f"paid back after {best.break_even} solves"
    lines = {
        "model": f"{best.rom!r}",
        "step": f"{type(best.scheme).__name__}, dt = {best.dt:.4g}",
        "trained": "by gradient descent through the solver, at this step" * best.trained,
        "error": f"{best.error:.2g} on {best.judged_on}; {best.training_error:.2g} in training",
        "refitted": "to all runs, with the same settings; the held-out error is from before that"
        * best.refitted,
        "by variable": ", ".join(
            f"{name} {'does not move' if error is None else format(error, '.2g')}"
            for name, error in (best.variable_errors or {}).items()
        ),
        "validated": "" if best.validity is None else str(best.validity),
        "estimate": "none" if best.companion is None else str(best.companion),
        "full runs": _describe_runs(best),
        "speed-up": f"{best.speedup:.3g}× ({best.online_seconds:.2g} s against "
        f"{best.full_seconds:.2g} s by {best.baseline}), without encoding or decoding",
        "offline": f"{best.offline_seconds:.0f} s, "
        + (payback if best.break_even < math.inf else "never paid back"),
    }
    rows = [f"  {name:13}{text}" for name, text in lines.items() if text]
    return "\n".join([verdict(best), *rows])


def _describe_runs(best: Any) -> str:
    if not best.tests:
        return str(len(best.runs) or "")
    error, estimate = best.tests[-1]["error"], best.tests[-1]["estimate"]
    tested = f"the last test had an error of {error:.2g}, estimated as {estimate:.2g}"
    return f"{len(best.runs)}; {tested}" if best.runs else tested
