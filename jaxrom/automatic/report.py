"""A `Reduction` in words."""

import math
from typing import Any, Literal

from jaxrom.learning import LearnedModel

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
    "give that as dt= and scheme=. To learn from the data alone, pass None for the function",
    "chaos": "the run is chaotic, so no model can follow it for that long. {evidence}. Reduce "
    "shorter runs, or build a model by hand, train it with tune(window=) and judge its statistics",
}

_LEARNED_ADVICE = (
    "the basis could, but no model that was learned follows the runs. Give more runs, closer saves "
    "or the full model. Check too that the state and args fix the motion: a state needs its "
    "velocities as well as its displacements, and a forcing that differs between runs must be a "
    "Signal in args"
)


def verdict(best: Any) -> str:
    if best.cause is None:
        return f"tol = {best.tol:g} is met."
    if best.cause == "budget":
        return f"tol = {best.tol:g} is NOT met (budget): {_ADVICE['budget']}."
    by = "" if best.projection_error is None else f", with {best.projection_error:.2g}"
    advice = _ADVICE[best.cause].format(by=by, evidence=best.evidence)
    if best.cause == "closure" and not best.rom.needs_rhs:
        advice = _LEARNED_ADVICE
    return f"tol = {best.tol:g} is NOT met ({best.cause}): {advice}."


def report(best: Any) -> str:
    payback = f", paid back after {best.break_even} solves"
    payback = payback if best.break_even < math.inf else ", never paid back"
    speed = f"{best.speedup:.3g}× ({best.online_seconds:.2g} s against "
    speed += f"{best.full_seconds:.2g} s by {best.baseline})"
    if not best.baseline:
        speed, payback = (
            f"unknown with no full model; a solve takes {best.online_seconds:.2g} s",
            "",
        )
    is_map = getattr(best.rom, "form", None) == "map"
    lines = {
        "model": _describe_model(best.rom),
        "learned": _describe_learning(best),
        "step": f"{'a map' if is_map else type(best.scheme).__name__}, dt = {best.dt:.4g}",
        "trained": "by gradient descent through the solver, at this step" * best.trained,
        "error": f"{best.error:.2g} on {best.judged_on}; {best.training_error:.2g} in training",
        "refitted": "to all runs, with the same settings; the held-out error is from before that"
        * best.refitted,
        "judged by": "the outputs" if best.output_estimator else "",
        "by variable": ", ".join(_describe_errors(best.variable_errors)),
        "by output": _describe_outputs(best),
        "inputs": ", ".join(best.input_names),
        "spline": ""
        if best.spline_error is None
        else f"{best.spline_error:.2g} there, by interpolating the runs over args with no model",
        "validated": "" if best.validity is None else str(best.validity),
        "estimate": "none" if best.companion is None else str(best.companion),
        "full runs": _describe_runs(best),
        "speed-up": f"{speed}, without encoding or decoding",
        "offline": f"{best.offline_seconds:.0f} s{payback}",
    }
    return _as_table(verdict(best), lines)


def steady_verdict(best: Any) -> str:
    if best.cause != "basis":
        return verdict(best)
    return (
        f"tol = {best.tol:g} is NOT met (basis): more solutions no longer help, or there are no "
        "more candidates. Narrow the bounds, list more train_args, or allow a larger rank. If the "
        "equation is far from symmetric, try projection=jaxrom.LSPG."
    )


def steady_report(best: Any) -> str:
    speed = f"{best.speedup:.3g}× ({best.online_seconds:.2g} s against {best.full_seconds:.2g} s)"
    lines = {
        "model": f"{best.rom!r}",
        "error": f"{best.error:.2g} at {best.judged_on}",
        "judged by": "the outputs" * best.judges_outputs,
        "by variable": ", ".join(_describe_errors(best.variable_errors)),
        "by output": _describe_outputs(best),
        "validated": ", ".join(best.validity.summary()),
        "full solves": _describe_runs(best),
        "speed-up": f"{speed}, without decoding",
        "offline": f"{best.offline_seconds:.0f} s",
    }
    return _as_table(steady_verdict(best), lines)


def _as_table(title: str, lines: dict[str, str]) -> str:
    return "\n".join([title, *(f"  {name:13}{text}" for name, text in lines.items() if text)])


def _describe_errors(errors: dict[str, float | None] | None) -> list[str]:
    return [
        f"{name} {'does not move' if error is None else format(error, '.2g')}"
        for name, error in (errors or {}).items()
    ]


def _describe_outputs(best: Any) -> str:
    pairs = zip(best.output_errors or {}, _describe_errors(best.output_errors), strict=True)
    return ", ".join(f"{text} ({best.reduced_outputs.outputs[x].method})" for x, text in pairs)


def _describe_model(rom: Any) -> str:
    """A learned model prints the step and the error of its fit, which are not the report's."""
    return rom.describe(with_fit=False) if isinstance(rom, LearnedModel) else repr(rom)


def _describe_learning(best: Any) -> str:
    if best.rom.needs_rhs:
        return ""
    source = "the runs and samples of the full model" if best.baseline else "the runs alone"
    checked = best.full_model is not None and best.defect_check is not None
    return (
        f"from {source}. It obeys no equation, so trust it only near the runs; the estimate "
        f"{'asks the' if checked else 'cannot ask a'} full model"
    )


def _describe_runs(best: Any) -> str:
    if not best.tests:
        return str(len(best.runs) or "")
    error, estimate = best.tests[-1]["error"], best.tests[-1]["estimate"]
    tested = f"the last test had an error of {error:.2g}, estimated as {estimate:.2g}"
    return f"{len(best.runs)}; {tested}" if best.runs else tested
