"""The seam of evaluators: how a reduced model finds its rate cheaply."""

import abc
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxrom.core.kinds import Kind
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, RightHandSide
from jaxrom.folding import Structure
from jaxrom.projection.mesh import AbstractMesh, Service


class AbstractEvaluator(AbstractMesh, Kind):
    """What `hyperreduce` adds to a model, as `rom.sample`: a cheap stand-in for the whole mesh.

    It defines `build`, `decode`, `rate`, and the operations of the services that it provides. Its
    states and rates may be any pytrees. One that evaluates a few rows should extend `Sample`.

    Attributes:
        method: The name by which `hyperreduce(method=)` finds it. Kinds that provide different
            services may share a name.
        provides: Which projections it can serve.
        evaluates_rows: Whether its rate is R itself on `rows`, as `analysis.test_basis` needs.
        exact: Whether it equals the whole mesh as built, whatever `tol` is. Training ends that.
        patchwise: Whether it can serve local bases, as one sample for each. That takes a `Sample`
            that learns only from `request.rates` and `.residuals`, and whose own fields are
            arrays that may be padded with zeros.
    """

    method: ClassVar[str]
    provides: ClassVar[Service]
    evaluates_rows: ClassVar[bool] = False
    exact: ClassVar[bool] = False
    patchwise: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def build(cls, request: Any) -> Self:
        """Fit an evaluator to a model and its data, which a `hyper.Request` holds."""

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        """About how many multiplications a rate will take. With None, `reduce` does not try it."""
        return None

    @property
    def rows(self) -> Int[np.ndarray, " rows"]:
        """The sampled rows of the flattened state, if any are."""
        return np.empty(0, np.int64)

    @property
    def stencil(self) -> Int[np.ndarray, " stencil"]:
        """The entries of the state that those rows depend on."""
        return np.empty(0, np.int64)

    @property
    def entries(self) -> int:
        return self.stencil.size

    def trainable(self) -> PyTree:
        """The parts whose arrays `tune` may move. `saved` must keep them as they are."""
        return self

    def bind(self, args: Args) -> Self:
        """The evaluator for these `args` only, with all work on them alone done before the loop."""
        return self

    def affine_form(self) -> tuple[Array, Array] | None:
        """Once it is bound, A and b if V⁺R is A a + b at all times."""
        return None

    def require_args(self, args: Args) -> None:
        """Refuse values that it was not built for. See `AbstractModel.require_args`."""

    def reading(self, rhs: RightHandSide) -> Self:
        """The evaluator with the fields of this right-hand side, so that gradients reach them."""
        return self

    def require_fit(self, rom: Any) -> None:
        """Refuse a reduced model that it was not built for."""
        if rom.services not in self.provides:
            raise ValueError(
                f"This sample was not fitted for {type(rom).__name__}. Call hyperreduce on the new "
                "model instead."
            )

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: Any) -> Self:
        """The way back from `saved`. `rom` has the right-hand side, the basis and `reference`."""
        return construct(cls, **saved)
