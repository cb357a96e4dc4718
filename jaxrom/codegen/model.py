"""What is exported: a model's functions, and all that its files say of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxrom.codegen.parameters import FreeParameters
from jaxrom.core.types import Args, Coordinates, Count
from jaxrom.integrate import AbstractScheme
from jaxrom.projection import AbstractReducedModel


class Scalars(NamedTuple):
    """The entries of a vector that the caller gives, with the range that was validated of each."""

    names: list[str]
    starts: Float[np.ndarray, " entries"]
    lows: Float[np.ndarray, " entries"]
    highs: Float[np.ndarray, " entries"]


class Dynamics(NamedTuple):
    """How a model that is not steady moves.

    Attributes:
        is_map: Whether a shorter step would be another model.
        has_rate: Whether ȧ is a function of the coordinates alone.
        span: The times of a usual run.
        validated: The earliest and the latest time at which it is known to hold.
    """

    dt: float
    scheme: AbstractScheme
    is_map: bool
    has_rate: bool
    span: tuple[float, float]
    validated: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False)
class ExportedModel:
    """Its functions take `args` whose signals are held at the inputs.

    Attributes:
        start: The first coordinates, or the steady ones, and a `Status`.
        outputs: Of (t, a, args): arrays in the order of `output_names`.
        nominal: The usual size of each real coordinate.
        summary: Sentences on what it is and how well it did.
    """

    rom: AbstractReducedModel
    dynamics: Dynamics | None
    start: Callable[[Args], tuple[Coordinates, Count]]
    outputs: Callable[[Array, Coordinates, Args], Any]
    free: FreeParameters
    parameters: Scalars
    inputs: Scalars
    output_names: list[str]
    nominal: Float[np.ndarray, " states"]
    summary: list[str]

    @property
    def states(self) -> int:
        """A complex coordinate is two."""
        return len(self.nominal)

    @property
    def has_rate(self) -> bool:
        return self.dynamics is not None and self.dynamics.has_rate
