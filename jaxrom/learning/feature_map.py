"""φ(t, a, u, p): a model's features side by side, each times the monomials of the parameters."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxrom.core.kinds import Kind
from jaxrom.core.trees import construct
from jaxrom.learning.features import AbstractFeature, Values, namespace
from jaxrom.learning.parameters import count_monomials, monomial_degrees, monomials
from jaxrom.learning.trajectories import RateSamples
from jaxrom.runtime.stored import stored

# The ridge damps each further power of the parameters this much more. Otherwise a few runs are
# fitted by a polynomial that swings between them.
_PENALTY_PER_DEGREE = 3.0

# A matrix for each feature.
Blocks = tuple[Float[Values, "*batch k _"], ...]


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

    def __call__(
        self, t: Any, a: Float[Values, "*batch k"], u: Float[Values, "... inputs"]
    ) -> list[Values]:
        """Each feature's values, without the parameters. `t` and `u` broadcast to the batch."""
        xp, x = namespace(a), (a - self.offset) * (1 / self.scales)
        if xp is not np:
            x = stored(x)  # XLA would work it out again for each product that reads it.
        phase = xp.asarray((t - self.times[0]) / (self.times[1] - self.times[0]), x.dtype)
        phase = xp.broadcast_to(phase[..., None], (*x.shape[:-1], 1))
        u = xp.broadcast_to(u, (*x.shape[:-1], u.shape[-1]))
        return [feature(feature.argument(phase, x, u)) for feature in self.features]

    def columns(self, equations: RateSamples) -> Float[np.ndarray, "m columns"]:
        """The matrix of the regression."""
        values, p = self(equations.ts, equations.states, equations.inputs), equations.parameters
        blocks = [
            monomials(p, feature.parameter_degree)[:, :, None] * own[:, None]
            for feature, own in zip(self.features, values, strict=True)
        ]
        return np.hstack([block.reshape(len(p), -1) for block in blocks])

    def penalties(self, parameters: int) -> Float[np.ndarray, " columns"]:
        """How much the ridge damps each column's weights."""
        pieces = []
        for feature in self.features:
            degrees = monomial_degrees(parameters, feature.parameter_degree)
            each = feature.penalty * _PENALTY_PER_DEGREE**degrees
            pieces.append(np.repeat(each, feature.size(len(self.scales))))
        return np.concatenate(pieces)

    def split(self, weights: Float[np.ndarray, "*batch k columns"], parameters: int) -> Blocks:
        counts = [count_columns([x], len(self.scales), parameters) for x in self.features]
        return tuple(np.split(weights, np.cumsum(counts)[:-1], axis=-1))

    def contract(self, blocks: Blocks, p: Float[Values, " d"]) -> Blocks:
        """Each feature's matrix at these parameters."""

        def at_parameters(feature: AbstractFeature, block: Values) -> Values:
            if len(factors := monomials(p, feature.parameter_degree)) == 1:
                return block
            by_monomial = block.reshape(*block.shape[:-1], len(factors), -1)
            return sum(factor * by_monomial[..., i, :] for i, factor in enumerate(factors))  # type: ignore[return-value]

        return tuple(map(at_parameters, self.features, blocks))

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
