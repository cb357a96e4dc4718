"""What a standard problem holds. All of them need 64-bit mode."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

import jaxrom
from jaxrom.core.types import Args, RightHandSide, State


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A full model with its parameters.

    Attributes:
        y0: A state, or a function of `args`.
        train: The parameters to take snapshots at.
        test: A parameter that is held out, inside the training range.
        scheme: None is the default, SSP-RK3.
        outside: A parameter well outside the training range.
        variables: The names along the first axis of an array state.
    """

    rhs: RightHandSide
    y0: Any
    ts: Float[np.ndarray, " times"]
    dt: float
    train: Sequence[Args]
    test: Args
    scheme: Any = None
    outside: Args = None
    variables: tuple[str, ...] = ()

    def initial(self, args: Args) -> State:
        return self.y0(args) if callable(self.y0) else self.y0

    def solve(self, args: Args) -> jaxrom.Solution:
        """Run the full model."""
        y0 = self.initial(args)
        return jaxrom.solve(self.rhs, y0, self.ts, dt=self.dt, scheme=self.scheme, args=args)
