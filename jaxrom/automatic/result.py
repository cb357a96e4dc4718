"""What `reduce` returns."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.analysis.errors import squared_norms
from jaxrom.basis import Basis
from jaxrom.core.inputs import as_state, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Solution
from jaxrom.core.trees import subtract
from jaxrom.core.types import Coordinates
from jaxrom.core.warnings import ExtrapolationWarning, warn
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.solve import solve
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit

Cause = Literal["basis", "closure", "sampling", "step", "budget"]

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
}


class Reduction(Kind):
    """A hyper-reduced model with its step and scheme, and how well it did. Print it for a report.

    Attributes:
        error: The worst variable's largest fluctuation error on the data that was not fitted.
        training_error: The same on the data that was.
        judged_on: Which data was not fitted.
        cause: Why `tol` was missed: "basis", "closure", "sampling", "step" or "budget". None if it
            was met.
        online_seconds: The time of one reduced solve, warm, over the times of the data, and
            without encoding or decoding.
        full_seconds: The time of one full solve.
        baseline: How the full model was run for that.
        offline_seconds: The time that `reduce` took, compiling included.
        variable_errors: `error` for each variable, by name. None for one that never moves.
        allowed_loss: How much of an initial state the basis may leave out before `solve` warns.
        projection_error: The least error that any basis from this data allows.
    """

    rom: AbstractReducedModel
    dt: float
    scheme: AbstractScheme
    tol: float
    error: float
    training_error: float
    judged_on: str
    cause: Cause | None
    online_seconds: float
    full_seconds: float
    baseline: str
    offline_seconds: float
    # Release 0.1 did not save these.
    variable_errors: dict[str, float | None] | None = None
    allowed_loss: float | None = None
    projection_error: float | None = None

    @property
    def ok(self) -> bool:
        """Whether `tol` was met. If not, `rom` is the most accurate model found."""
        return self.cause is None

    @property
    def speedup(self) -> float:
        return self.full_seconds / self.online_seconds

    @property
    def break_even(self) -> float:
        """The number of solves after which `offline_seconds` is paid back; inf if it never is."""
        saved = self.full_seconds - self.online_seconds
        return math.ceil(self.offline_seconds / saved) if saved > 0 else math.inf

    @property
    def verdict(self) -> str:
        if self.cause is None:
            return f"tol = {self.tol:g} is met."
        by = "" if self.projection_error is None else f", with {self.projection_error:.2g}"
        return f"tol = {self.tol:g} is NOT met ({self.cause}): {_ADVICE[self.cause].format(by=by)}."

    def solve(self, y0: PyTree, ts: Any, **options: Any) -> Solution:
        """Run the model from the full state `y0`. Options, such as `args=`, go to `jaxrom.solve`.

        The result is in reduced coordinates, which `rom.basis.decode` turns into states. There
        is an `ExtrapolationWarning` if the basis cannot hold `y0`.
        """
        own: Any = {"dt": self.dt, "scheme": self.scheme}
        a0, sizes = _encode(self.rom.basis, as_state(y0, "y0"))
        if not is_traced(sizes):
            self._check_start(*np.asarray(sizes).tolist())
        return solve(self.rom, a0, ts, **(own | options))

    def _check_start(self, lost: float, whole: float) -> None:
        allowed = 10 * self.tol * whole if self.allowed_loss is None else self.allowed_loss
        if lost > allowed:
            warn(
                f"The basis cannot hold this initial state: it loses {lost / whole:.1%} of y0, as "
                f"measured from the data's mean, which is {lost / allowed:.2g} times what was "
                "validated. Add a run that starts near y0 to the data, and reduce again.",
                ExtrapolationWarning,
            )

    def __repr__(self) -> str:
        payback = f"paid back after {self.break_even} solves"
        lines = {
            "model": f"{self.rom!r}",
            "step": f"{type(self.scheme).__name__}, dt = {self.dt:.4g}",
            "error": f"{self.error:.2g} on {self.judged_on}; {self.training_error:.2g} in training",
            "by variable": ", ".join(
                f"{name} {'does not move' if error is None else format(error, '.2g')}"
                for name, error in (self.variable_errors or {}).items()
            ),
            "speed-up": f"{self.speedup:.3g}× ({self.online_seconds:.2g} s against "
            f"{self.full_seconds:.2g} s by {self.baseline}), without encoding or decoding",
            "offline": f"{self.offline_seconds:.0f} s, "
            + (payback if self.break_even < math.inf else "never paid back"),
        }
        rows = [f"  {name:13}{text}" for name, text in lines.items() if text]
        return "\n".join([self.verdict, *rows])


@tuned_jit
def _encode(basis: Basis, y0: PyTree) -> tuple[Coordinates, Float[Array, "2"]]:
    """The coordinates, with the norms of what they lose and of y0 − u_ref."""
    a0 = basis.encode(y0)
    whole = squared_norms(basis, y0 if basis.center is None else subtract(y0, basis.center))
    # `reduce` makes orthonormal bases, so nothing need be decoded. The margin is for round-off.
    lost = whole * (1 - 100 * jnp.finfo(whole.dtype).eps) - jnp.sum(abs(a0) ** 2)
    return a0, jnp.sqrt(jax.lax.stop_gradient(jnp.stack([jnp.maximum(lost, 0), whole])))
