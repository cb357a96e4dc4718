"""What a function is folded between, and the data that it is fitted to. All vectors are real."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

Rows = Float[np.ndarray, "rows n"]
# Enough for a matrix product to run at full speed, and few enough to need little memory.
STATES_AT_ONCE = 32


@dataclasses.dataclass(frozen=True)
class Frame:
    """A fold is the function z ↦ tests · R(origin + z · directions)."""

    origin: Float[np.ndarray, " n"]
    directions: Rows
    tests: Rows

    def states(self, coordinates: Sequence[np.ndarray]) -> Iterator[Float[np.ndarray, " n"]]:
        return (self.origin + change for change in self.changes(coordinates))

    def changes(self, coordinates: Sequence[np.ndarray]) -> Iterator[Float[np.ndarray, " n"]]:
        for start in range(0, len(coordinates), STATES_AT_ONCE):
            yield from np.array(coordinates[start : start + STATES_AT_ONCE]) @ self.directions


class Point(NamedTuple):
    """A snapshot, with the values of its run's free parameters."""

    t: float
    z: Float[np.ndarray, " coordinates"]
    parameters: list[Array]
