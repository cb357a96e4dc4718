"""The learned evaluator: the reduced rate as fitted weights times features."""

from typing import ClassVar, NoReturn, Self

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates
from jaxrom.folding.subgraph import from_real, to_real
from jaxrom.hyper.request import Request
from jaxrom.learning.feature_map import FeatureMap, count_operations
from jaxrom.learning.parameters import ParameterMap
from jaxrom.projection import Service
from jaxrom.projection.evaluator import AbstractEvaluator


class Learned(AbstractEvaluator):
    """V⁺R ≈ W φ(a, μ). Its states and rates are the basis's coordinates, and it reads no mesh.

    Attributes:
        weights: W, which `tune(where="all")` trains.
        ridge: The ridge that it was fitted with.
        error: The fluctuation error of whole runs, projection error included: the larger of that on
            held-out runs and that on its own. It is of the model as fitted, before any `tune`.
        held_out: Whether any runs were held out, which takes three.
    """

    weights: Float[Array, "k columns"]
    feature_map: FeatureMap
    parameters: ParameterMap
    ridge: Float[Array, ""]
    error: Float[Array, ""]
    held_out: bool = eqx.field(static=True)
    # The weights at one set of parameters, during a solve.
    bound: Float[Array, "k n"] | None = eqx.field(default=None, kw_only=True)

    provides: ClassVar[Service] = Service.PROJECTION

    @classmethod
    def build(cls, request: Request) -> NoReturn:
        raise TypeError("This is no method of hyperreduce. Call jaxrom.learn(runs, basis, rhs).")

    @property
    def method(self) -> str:  # type: ignore[override]
        return "learned"

    @property
    def entries(self) -> int:
        return len(self.weights)

    @property
    def operations(self) -> int:
        """The multiplications in one rate."""
        return count_operations(self.feature_map.features, len(self.weights))

    def decode(self, a: Coordinates) -> Coordinates:
        return a

    def rate(self, t: ArrayLike, state: Coordinates, args: Args) -> Coordinates:
        a = to_real([state])
        if len(a) != len(self.weights):
            kinds = ("real", "complex") if len(a) > len(self.weights) else ("complex", "real")
            raise TypeError(
                f"This model was learned from {kinds[0]} states, but the coordinates are "
                f"{kinds[1]}. Start it from basis.encode(y0), with y0 of the runs' type."
            )
        matrix = self._matrix(args) if self.bound is None else self.bound
        return from_real(matmul(matrix, self.feature_map(t, a)), [jax.typeof(state)])[0]

    def project(self, rate: Coordinates) -> Coordinates:
        return rate

    def bind(self, args: Args) -> Self:
        return with_fields(self, bound=self._matrix(args))

    def trainable(self) -> Float[Array, "k columns"]:
        return self.weights

    def _matrix(self, args: Args) -> Float[Array, "k n"]:
        return self.feature_map.contract(self.weights, self.parameters(args))  # type: ignore[return-value]

    def __repr__(self) -> str:
        names = " + ".join(type(x).__name__ for x in self.feature_map.features)
        judged = "held-out" if self.held_out else "training"
        if isinstance(self.error, jax.core.Tracer) or not eqx.is_array(self.error):
            return f"Learned({names})"
        return f"Learned({names}, {judged} error {100 * self.error:.2g} %)"
