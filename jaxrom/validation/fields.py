"""The fields in `args` that a model was validated on: those near the training fields' span."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.solution import spread
from jaxrom.validation.numbers import as_floats
from jaxrom.validation.region import Region

_MOST_MODES = 64
# A field may lie off the span by this part of the fields' spread, and so by any round-off.
_CLOSE = 0.01
# Or by this many times as much as a typical training field lies off the span of the others.
_LIKE_TRAINING = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class FieldSpan:
    """The POD of one field's training values.

    Attributes:
        region: The box of their coordinates. Its `loss` is how far off the span a field may lie.
    """

    mean: Float[np.ndarray, "..."]
    modes: Float[np.ndarray, "k n"]
    region: Region

    @classmethod
    def of(cls, fields: Float[np.ndarray, "runs ..."]) -> Self:
        mean = fields.mean(axis=0)
        changes = (fields - mean).reshape(len(fields), -1)
        left, values, modes = np.linalg.svd(changes, full_matrices=False)
        points = left * values
        close = _CLOSE * np.linalg.norm(values) / math.sqrt(len(fields))
        rank = int(np.clip(np.sum(values > close), 1, _MOST_MODES))
        left_out = np.linalg.norm(points[:, rank:], axis=1).max()
        round_off = 8 * np.finfo(as_floats(0).dtype).eps * np.linalg.norm(mean)
        loss = max(close, 2 * left_out, round_off, _LIKE_TRAINING * _typical_gap(points))
        region = Region.around(points[:, :rank], float(loss)).widened_by_axis()
        return cls(as_floats(mean), as_floats(modes[:rank]), region)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        return cls(saved["mean"], saved["modes"], Region(**saved["region"]))

    def holds(self, field: Float[Array, "..."]) -> Bool[Array, "*members"]:
        """For one field, or for each of a batch with members first. It may be traced."""
        off_span, beyond = self._distances(field)
        return (off_span <= self.region.loss) & (beyond <= self.region.reach)

    def describe(self, name: str, field: Any) -> str:
        """How a field that it does not hold differs from those that it does."""
        off_span, _ = self._distances(field)
        if off_span > self.region.loss:
            return (
                f"{name} has a new pattern: it lies {off_span / self.region.loss:.3g} times as far "
                "from the span of the training fields as was validated."
            )
        return f"{name} is a sum of the training fields' patterns, but outside their range."

    def _distances(self, field: Any) -> tuple[Any, Any]:
        """From the span, and within the span from the box."""
        change = (field - self.mean).reshape(*field.shape[: field.ndim - self.mean.ndim], -1)
        coordinates = change @ self.modes.T
        off_span = ((change - coordinates @ self.modes) ** 2).sum(axis=-1) ** 0.5
        return off_span, self.region.distance(coordinates)


def _typical_gap(points: Float[np.ndarray, "runs k"]) -> float:
    """The median distance of a point from the affine span of the others.

    It is zero for a linear family, and shows how one that is curved bulges between its members.
    """
    points = np.array(spread(list(points), _MOST_MODES))
    if len(points) < 3:
        return 0.0
    gaps = []
    for number, point in enumerate(points):
        first, *rest = np.delete(points, number, axis=0)
        directions = (rest - first).T
        shares = np.linalg.lstsq(directions, point - first, rcond=1e-6)[0]
        gaps.append(np.linalg.norm(point - first - directions @ shares))
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])
