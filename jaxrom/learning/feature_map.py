"""φ(t, a, p): a model's features side by side, each times the monomials of the parameters."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxrom.core.kinds import Kind
from jaxrom.core.trees import construct
from jaxrom.learning.features import AbstractFeature, Values, namespace
from jaxrom.learning.parameters import count_monomials, monomial_degrees, monomials

# The ridge damps each further power of the parameters this much more. Otherwise a few runs are
# fitted by a polynomial that swings between them.
_PENALTY_PER_DEGREE = 3.0


class FeatureMap(Kind):
    """The features of x = (a − offset) / scales, for real coordinates a.

    A model's weights have a block of columns for each feature, and in it one for each monomial.

    Attributes:
        times: The earliest and the latest time of the runs.
    """

    features: tuple[AbstractFeature, ...]
    offset: Float[Values, " k"]
    scales: Float[Values, " k"]
    times: Float[Values, " 2"]

    @classmethod
    def of(
        cls,
        features: Sequence[AbstractFeature],
        ts: Float[np.ndarray, " m"],
        states: Float[np.ndarray, "m k"],
        seed: int,
    ) -> Self:
        rank = states.shape[1]
        offset = states.mean(axis=0) if _allows_a_shift(features, rank) else np.zeros(rank)
        spreads = np.sqrt(np.mean((states - offset) ** 2, axis=0))
        # One scale for all would let the ridge drop the small modes, and a scale for each would
        # let their errors drive the large ones. Their geometric mean did best on held-out runs.
        scales = np.sqrt(np.maximum(spreads, 1e-8 * spreads.max()))
        scales *= np.linalg.norm(spreads / scales)
        xs, rng = (states - offset) / scales, np.random.default_rng(seed)
        placed = tuple(feature.placed(xs, rng) for feature in features)
        return cls(placed, offset, scales, np.array([ts.min(), ts.max()]))

    def __call__(self, t: Any, a: Float[Values, "*batch k"]) -> Float[Values, "*batch n"]:
        """The features without the parameters, which `contract`'s matrix multiplies."""
        return namespace(a).concatenate(self._values(t, a), axis=-1)

    def columns(
        self, t: Float[np.ndarray, " m"], a: Float[np.ndarray, "m k"], p: Float[np.ndarray, "m d"]
    ) -> Float[np.ndarray, "m columns"]:
        """The matrix of the regression."""
        blocks = [
            monomials(p, feature.parameter_degree)[:, :, None] * values[:, None]
            for feature, values in zip(self.features, self._values(t, a), strict=True)
        ]
        return np.hstack([block.reshape(len(a), -1) for block in blocks])

    def penalties(self, parameters: int) -> Float[np.ndarray, " columns"]:
        """How much the ridge damps each column's weights."""
        pieces = []
        for feature in self.features:
            degrees = monomial_degrees(parameters, feature.parameter_degree)
            each = feature.penalty * _PENALTY_PER_DEGREE**degrees
            pieces.append(np.repeat(each, feature.size(len(self.scales))))
        return np.concatenate(pieces)

    def contract(
        self, weights: Float[Values, "*batch k columns"], p: Float[Values, " d"]
    ) -> Float[Values, "*batch k n"]:
        """The weights at these parameters."""
        blocks, start = [], 0
        for feature in self.features:
            factors = monomials(p, feature.parameter_degree)[:, None]
            end = start + len(factors) * feature.size(len(self.scales))
            block = weights[..., start:end].reshape(*weights.shape[:-1], len(factors), -1)
            blocks.append((factors * block).sum(axis=-2))
            start = end
        return namespace(weights).concatenate(blocks, axis=-1)

    def _values(self, t: Any, a: Float[Values, "*batch k"]) -> list[Values]:
        """`t` broadcasts to the batch."""
        xp, x = namespace(a), (a - self.offset) / self.scales
        phase = xp.asarray((t - self.times[0]) / (self.times[1] - self.times[0]), x.dtype)
        phase = xp.broadcast_to(phase[..., None], (*x.shape[:-1], 1))
        return [feature(phase if feature.reads_time else x) for feature in self.features]

    def saved(self) -> dict[str, Any]:
        features = {f"feature_{number}": x for number, x in enumerate(self.features)}
        return {"offset": self.offset, "scales": self.scales, "times": self.times} | features

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        features = tuple(x for name, x in saved.items() if name.startswith("feature_"))
        arrays = {name: saved[name] for name in ("offset", "scales", "times")}
        return construct(cls, features=features, **arrays)


def _allows_a_shift(features: Sequence[AbstractFeature], rank: int) -> bool:
    """Whether they span the same functions about any origin: a shift brings in lower orders."""

    def has_all(order: int, parameter_degree: int) -> bool:
        whole = [x for x in features if x.size(rank) == math.comb(rank + order - 1, order)]
        return any(x.order == order and x.parameter_degree >= parameter_degree for x in whole)

    return all(has_all(x.order - 1, x.parameter_degree) for x in features if x.order)


def count_columns(features: Sequence[AbstractFeature], rank: int, parameters: int) -> int:
    """The unknowns in the equation of one coordinate."""
    return sum(x.size(rank) * count_monomials(parameters, x.parameter_degree) for x in features)


def count_operations(features: Sequence[AbstractFeature], rank: int) -> int:
    """The multiplications in one rate. The parameters cost none, since they are bound before."""
    return sum(x.operations(rank) + rank * x.size(rank) for x in features)
