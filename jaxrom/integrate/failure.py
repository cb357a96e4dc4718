"""Turning a failed solve's status into an error."""

from typing import Any

import jax

from jaxrom.core.inputs import is_traced
from jaxrom.core.solution import Solution, Status

_EXPLANATIONS = {
    Status.BLOW_UP: (
        "The solution became NaN or inf after t = {t:.6g}. Try a smaller dt or an implicit scheme; "
        "for a reduced model also another rank, or for APG a smaller tau."
    ),
    Status.NOT_CONVERGED: (
        "The implicit step from t = {t:.6g} did not converge. Try a smaller dt, or give the scheme "
        'solver="dense", a preconditioner or a larger max_iterations.'
    ),
    Status.TOO_MANY_STEPS: (
        "The adaptive solver ran out of steps at t = {t:.6g}. Raise max_steps, loosen the "
        "tolerances, or use an implicit solver if the problem is stiff."
    ),
}


class SolveError(RuntimeError):
    """A solve that failed. `solution` holds the saves before the failure (None inside `jit`)."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


def explain(status: Any, t_reached: Any) -> str:
    return _EXPLANATIONS[Status(int(status))].format(t=float(t_reached))


def raise_if_failed(solution: Solution) -> None:
    def check(status: Any, t: Any, kept: Solution | None = None) -> None:
        if int(status) != Status.OK:
            hint = "With throw=False, solve returns a status and the good steps instead."
            raise SolveError(f"{explain(status, t)} {hint}", kept)

    outcome = solution.status, jax.lax.stop_gradient(solution.stats["t_reached"])
    if is_traced(outcome):
        jax.debug.callback(check, *outcome)
    else:
        check(*outcome, solution)
