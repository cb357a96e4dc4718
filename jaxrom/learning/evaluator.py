"""The learned evaluator: the reduced rate as fitted weights times features."""

from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates
from jaxrom.folding.subgraph import from_real, to_real
from jaxrom.hyper.request import Request
from jaxrom.learning.feature_map import Blocks, FeatureMap, count_operations
from jaxrom.learning.inputs import InputMap
from jaxrom.learning.parameters import ParameterMap
from jaxrom.projection import Service
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.runtime.stored import stored


class Learned(AbstractEvaluator):
    """V⁺R ≈ W φ(a, μ, u(t)). Its states and rates are the basis's coordinates.

    Attributes:
        blocks: The columns of W for each feature, which `tune(where="all")` trains.
        lead: How far ahead of t the inputs are read. A map reads them in the middle of its step.
        ridge: The ridge that it was fitted with.
        error: The fluctuation error of whole runs, projection error included: the larger of that on
            held-out runs and that on its own. It is of the model as fitted, before any `tune`.
        held_out: Whether any runs were held out, which takes three.
    """

    blocks: Blocks
    feature_map: FeatureMap
    parameters: ParameterMap
    inputs: InputMap
    lead: Float[Array, ""]
    ridge: Float[Array, ""]
    error: Float[Array, ""]
    held_out: bool = eqx.field(static=True)
    # The weights at one set of parameters, during a solve.
    bound: Blocks | None = eqx.field(default=None, kw_only=True)

    provides: ClassVar[Service] = Service.PROJECTION

    @classmethod
    def build(cls, request: Request) -> NoReturn:
        raise TypeError("This is no method of hyperreduce. Call jaxrom.learn(runs, basis, rhs).")

    @property
    def method(self) -> str:  # type: ignore[override]
        return "learned"

    @property
    def weights(self) -> Float[Array, "k columns"]:
        """W."""
        return jnp.hstack(self.blocks)

    @property
    def entries(self) -> int:
        return len(self.blocks[0])

    @property
    def operations(self) -> int:
        """The multiplications in one rate."""
        return count_operations(self.feature_map.features, self.entries)

    def decode(self, a: Coordinates) -> Coordinates:
        return a

    def rate(self, t: ArrayLike, state: Coordinates, args: Args) -> Coordinates:
        a = to_real([state])
        if len(a) != self.entries:
            kinds = ("real", "complex") if len(a) > self.entries else ("complex", "real")
            raise TypeError(
                f"This model was learned from {kinds[0]} states, but the coordinates are "
                f"{kinds[1]}. Start it from basis.encode(y0), with y0 of the runs' type."
            )
        matrices = self._matrices(args) if self.bound is None else self.bound
        values = self.feature_map(t, a, self.inputs(t + self.lead, args))
        # To join the features first would take as long as the products do.
        rate: Any = sum(map(_product, matrices, values))
        return from_real(rate, [jax.typeof(state)])[0]

    def project(self, rate: Coordinates) -> Coordinates:
        return rate

    def bind(self, args: Args) -> Self:
        return with_fields(self, bound=self._matrices(args))

    def trainable(self) -> Blocks:
        return self.blocks

    def _matrices(self, args: Args) -> Blocks:
        return self.feature_map.contract(self.blocks, self.parameters(args))

    @property
    def terms(self) -> str:
        return " + ".join(type(x).__name__ for x in self.feature_map.features)

    def __repr__(self) -> str:
        names, judged = self.terms, "held-out" if self.held_out else "training"
        if isinstance(self.error, jax.core.Tracer) or not eqx.is_array(self.error):
            return f"Learned({names})"
        return f"Learned({names}, {judged} error {100 * self.error:.2g} %)"


def _product(matrix: Any, values: Any) -> Float[Array, " k"]:
    return matrix[:, 0] * values if len(values) == 1 else matmul(matrix, stored(values))
