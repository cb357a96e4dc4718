"""What is known of a model that has been tried."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrom.validation.scales import PerVariable


class Trial(NamedTuple):
    """Each variable's error in its worst run, and the cost of a solve in operations.

    Attributes:
        rom: None if it could not be built. `refusal` then says why.
        warnings: Those of its building, which the user sees only if it is chosen.
    """

    training: PerVariable
    held_out: PerVariable
    cost: float
    rom: Any = None
    scheme: Any = None
    dt: float = math.nan
    warnings: tuple[Any, ...] = ()
    refusal: Exception | None = None

    @classmethod
    def failed(cls, refusal: Exception | None = None) -> "Trial":
        return cls(np.array([np.inf]), np.array([np.inf]), 0.0, refusal=refusal)

    @property
    def error(self) -> float:
        return float(max(self.training.max(), self.held_out.max()))

    @property
    def is_stable(self) -> bool:
        """An error above 1 is worse than that of a constant."""
        return self.error <= 1

    def __str__(self) -> str:
        if self.rom is None:
            return "no model"
        step = f"{type(self.scheme).__name__} at dt = {self.dt:.3g}"
        error = f"error {self.error:.2g} ({self.training.max():.2g} in training)"
        return f"{error} in {self.cost:.2g} operations, by {step}"


def best_trial(trials: Iterable[Trial], tol: float) -> Trial:
    """The cheapest that meets tol, or else the most accurate."""
    return min(trials, key=lambda x: (max(x.error, tol), x.rom is None, x.cost))
