"""Turning a failed solve's status into an error."""

from typing import Any

import jax
import numpy as np

from jaxrom.core.inputs import is_traced
from jaxrom.core.solution import Solution, Status
from jaxrom.runtime.host_check import check_on_host

_EXPLANATIONS = {
    Status.BLOW_UP: (
        "The solution became NaN or inf after t = {t:.6g}. Try a smaller dt or an implicit scheme; "
        "for a reduced model also another rank, or for APG a smaller tau."
    ),
    Status.DIVERGED: (
        "The scheme has diverged by t = {t:.6g}: the state has grown greatly, and two half steps "
        "from it disagree with a whole one. Try a smaller dt, or an implicit scheme such as BDF2."
    ),
    Status.NOT_CONVERGED: (
        "The implicit step from t = {t:.6g} did not converge. Try a smaller dt, or give the scheme "
        'solver="dense", a preconditioner or a larger max_iterations.'
    ),
    Status.TOO_MANY_STEPS: (
        "The adaptive solver ran out of steps at t = {t:.6g}. Raise max_steps, loosen the "
        "tolerances, or use an implicit solver if the problem is stiff."
    ),
    Status.BAD_TIMES: (
        "The traced ts or dt is bad. ts must be finite and sorted, and dt positive, finite and "
        "large enough for fewer than 2³¹ steps."
    ),
    Status.CHANGED_ARGS: (
        "An array in args or in the right-hand side is not the one that was folded into this "
        "model's matrices, or args holds other index arrays than it was built with. Build the "
        "model again with the new array. One of floats stays free if it differs between the runs."
    ),
}
_PAST_THE_END = (
    "That step goes past ts[-1], as dt does not divide the span. If the right-hand side is not "
    "defined there, as a table of forcing may not be, take a dt that does."
)


class SolveError(RuntimeError):
    """A solve that failed. `solution` holds the saves before the failure (None inside `jit`)."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


def explain(status: Any, t_reached: Any) -> str:
    return _EXPLANATIONS[Status(int(status))].format(t=float(t_reached))


def raise_if_failed(solution: Solution, dt: Any = None) -> None:
    """`dt` is the step, if it is fixed."""

    def check(status: Any, t: Any, dt: Any, end: Any, kept: Solution | None = None) -> None:
        if int(status) == Status.OK:
            return
        message = explain(status, t)
        in_a_step = int(status) in (Status.BLOW_UP, Status.NOT_CONVERGED)
        if dt is not None and in_a_step and t + dt * (1 - 1e-6) > end:
            message = f"{message} {_PAST_THE_END}"
        hint = "With throw=False, solve returns a status and the good steps instead."
        raise SolveError(f"{message} {hint}", kept)

    if is_traced(solution.status):
        times = jax.lax.stop_gradient((solution.stats["t_reached"], dt, solution.ts[-1]))
        check_on_host(check, solution.status, *times)
    elif np.asarray(solution.status) != Status.OK:
        t, end = jax.lax.stop_gradient((solution.stats["t_reached"], solution.ts[-1]))
        check(solution.status, t, dt, end, solution)
