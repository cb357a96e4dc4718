"""The least-squares Petrov–Galerkin projection."""

from typing import Any

from jaxtyping import Array, Float, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.weights import Weights, read_operator, to_device, weigh_twice
from jaxrom.core.types import Args, RightHandSide
from jaxrom.integrate.interfaces import AbstractLeastSquaresModel
from jaxrom.projection.mesh import AbstractMesh, Coordinates
from jaxrom.projection.model import AbstractReducedModel


class LSPG(AbstractReducedModel, AbstractLeastSquaresModel):
    """Each step minimises ‖A r(u_ref + V a)‖ over a, where r is the implicit scheme's residual.

    It depends on the scheme and the step, so unlike Galerkin and APG it is no right-hand side:
    run it with `solve`.

    Args:
        rhs: The full model.
        basis: The trial basis.
        weighting: A: values that broadcast to the state, or a dense or sparse matrix that acts on
            the flattened state. The default is the square root of the basis's weights M.
    """

    weighting: Weights = None

    def __init__(
        self,
        rhs: RightHandSide,
        basis: Basis,
        weighting: Any = None,
        *,
        sample: AbstractMesh | None = None,
    ) -> None:
        self.rhs, self.basis, self.sample, self.weighting = rhs, basis, sample, None
        if weighting is not None and isinstance(basis, Basis):
            self.weighting = to_device(read_operator(weighting, basis.layout, "weighting"))

    def lift(self, a: Coordinates) -> PyTree:
        return self.mesh.on_rows(self.mesh.decode(self._one_state(a)))

    def lift_and_rate(
        self, t: Float[Array, ""], a: Coordinates, args: Args
    ) -> tuple[PyTree, PyTree]:
        state = self.mesh.decode(a)
        return self.mesh.on_rows(state), self.mesh.rate(t, state, args)

    def metric(self, residual: PyTree) -> PyTree:
        # A sample carries the weighting in its own weights.
        if self.weighting is None or self.sample is not None:
            return self.mesh.weigh(residual)
        layout = self.basis.layout
        return layout.unflatten(weigh_twice(self.weighting, layout.flatten(residual)))
