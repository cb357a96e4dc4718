"""What `reduce` returns."""

import math
from typing import Any, Literal

from jaxtyping import PyTree

from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Solution
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.solve import solve
from jaxrom.projection import AbstractReducedModel

Cause = Literal["basis", "closure", "sampling", "step"]

_ADVICE = {
    "basis": "even the projection on the basis misses it. Add snapshots, or allow a larger rank",
    "closure": "the basis could, but the reduced dynamics drift, on the whole mesh too. Try a "
    "larger rank, weights that balance the variables, or a richer tau with tune",
    "sampling": "the model meets it on the whole mesh, but not on the sampled rows. Give cells=, "
    "more rows or more snapshots",
    "step": "the given dt is too large for it. Leave dt out, or lower it",
}


class Reduction(Kind):
    """A hyper-reduced model with its step and scheme, and how well it did. Print it for a report.

    Attributes:
        error: The largest fluctuation error on the data that was not fitted.
        training_error: The same on the data that was.
        judged_on: Which data was not fitted.
        cause: Why `tol` was missed: "basis", "closure", "sampling" or "step". None if it was met.
        online_seconds: The time of one reduced solve, warm, over the times of the data.
        full_seconds: The time of one full solve.
        baseline: How the full model was run for that.
        offline_seconds: The time that `reduce` took, compiling included.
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
        return f"tol = {self.tol:g} is NOT met ({self.cause}): {_ADVICE[self.cause]}."

    def solve(self, y0: PyTree, ts: Any, **options: Any) -> Solution:
        """Run the model from the full state `y0`. Options, such as `args=`, go to `jaxrom.solve`.

        The result is in reduced coordinates, which `rom.basis.decode` turns into states.
        """
        own: Any = {"dt": self.dt, "scheme": self.scheme}
        return solve(self.rom, self.rom.basis.encode(y0), ts, **(own | options))

    def __repr__(self) -> str:
        payback = f"paid back after {self.break_even} solves"
        lines = {
            "model": f"{self.rom!r}",
            "step": f"{type(self.scheme).__name__}, dt = {self.dt:.4g}",
            "error": f"{self.error:.2g} on {self.judged_on}; {self.training_error:.2g} in training",
            "speed-up": f"{self.speedup:.3g}× ({self.online_seconds:.2g} s against "
            f"{self.full_seconds:.2g} s by {self.baseline})",
            "offline": f"{self.offline_seconds:.0f} s, "
            + (payback if self.break_even < math.inf else "never paid back"),
        }
        return "\n".join([self.verdict, *(f"  {name:9}{text}" for name, text in lines.items())])
