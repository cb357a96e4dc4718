"""A box round some coordinates, and how far from it others may lie."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist

from jaxrom.core.solution import spread
from jaxrom.validation.numbers import as_floats, namespace_of, on_host
from jaxrom.validation.start import Start

# A curve through the states that turns by a right angle between two bulges less than this part of
# their distance.
_BULGE = 0.25
_MOST_STATES = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """The box that holds some states' coordinates, with real parts and then any imaginary ones.

    Attributes:
        reach: How far outside the box a state may lie.
        loss: How much of it the basis may leave out.
    """

    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]
    reach: float
    loss: float

    @classmethod
    def around(cls, states: Inexact[np.ndarray, "count k"], loss: float) -> Self:
        points = _as_real(np, states)
        some = np.array(spread(list(points), _MOST_STATES))
        # The widest gap that must be crossed to get from any state to any other.
        gap = linkage(pdist(some), "single")[-1, 2] if len(some) > 1 else 0.0
        low, high = as_floats(points.min(axis=0)), as_floats(points.max(axis=0))
        return cls(low, high, max(float(_BULGE * gap), loss), loss)

    def widened_by_axis(self) -> Self:
        """With the reach inside the box, where a narrow axis gets only a part of its own width."""
        slack = np.minimum(self.reach, _BULGE * (self.high - self.low))
        return type(self)(self.low - slack, self.high + slack, self.loss, self.loss)

    def including(self, starts: Start) -> Self:
        points = _as_real(np, np.asarray(starts.coordinates))
        return dataclasses.replace(
            self,
            low=as_floats(np.minimum(self.low, points.min(axis=0))),
            high=as_floats(np.maximum(self.high, points.max(axis=0))),
            loss=max(self.loss, 1.01 * float(starts.lost.max())),
        )

    def holds(self, start: Start) -> Bool[Array, "*members"]:
        return (on_host(start.lost) <= self.loss) & (self.distance(start.coordinates) <= self.reach)

    def departures(self, start: Start) -> list[str]:
        found = describe_loss(start, self.loss)
        if (distance := self.distance(start.coordinates)) > self.reach:
            found.append(
                f"y0 lies {distance / self.reach:.3g} times as far from the training runs' initial "
                "states as was validated."
            )
        return found

    def distance(self, coordinates: Inexact[Array, "*members k"]) -> Float[Array, "*members"]:
        """From the box."""
        coordinates = on_host(coordinates)
        xp = namespace_of(coordinates)
        # An estimate encodes y0 in more modes than the model has.
        rank = len(self.low) // (2 if coordinates.dtype.kind == "c" else 1)
        point = _as_real(xp, coordinates[..., :rank])
        beyond = point - xp.minimum(xp.maximum(point, self.low), self.high)
        return xp.sqrt((beyond**2).sum(axis=-1))


def describe_loss(start: Start, allowed: float) -> list[str]:
    """A sentence if the basis loses more of y0 than that, and else none."""
    if not (lost := float(np.asarray(start.lost))) > allowed:
        return []
    return [
        f"The basis cannot hold this initial state: it loses {lost / float(start.whole):.1%} of "
        f"y0, as measured from the data's mean, which is {lost / allowed:.3g} times what was "
        "validated."
    ]


def _as_real(xp: Any, coordinates: Any) -> Any:
    if coordinates.dtype.kind != "c":
        return coordinates
    return xp.concatenate([coordinates.real, coordinates.imag], axis=-1)
