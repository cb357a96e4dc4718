"""A full model, with all that is needed to run it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike, Float, PyTree

from jaxrom.core.solution import Solution
from jaxrom.core.types import Args, RightHandSide
from jaxrom.integrate.solve import Scheme, solve


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A right-hand side with its initial state, times, step, scheme and parameters.

    Attributes:
        train_args: Parameters to take snapshots at, if not just `args`.
        test_args: Parameters to judge a reduced model at.
        weights: The inner product's weights, for `pod`.
        cells: The cell of each entry of the state, as integers that broadcast to it.
        outputs: Named functions `output(t, y, args)`, such as a lift, for `solve(save=...)`.
    """

    rhs: RightHandSide
    y0: PyTree
    ts: Float[ArrayLike, " times"]
    dt: float
    scheme: Scheme | None = None
    args: Args = None
    train_args: Sequence[Any] | None = None
    test_args: Sequence[Any] | None = None
    weights: Any = None
    cells: Any = None
    outputs: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def solve(self, **options: Any) -> Solution:
        """Run the full model. Options, such as `args=` or `ts=`, go to `jaxrom.solve`."""
        own = {name: getattr(self, name) for name in ("y0", "ts", "dt", "scheme", "args")}
        return solve(self.rhs, **(own | options))
