"""The Galerkin projection."""

from jaxtyping import ArrayLike

from jaxrom.core.types import Args
from jaxrom.projection.mesh import Coordinates
from jaxrom.projection.model import AbstractReducedModel


class Galerkin(AbstractReducedModel):
    """`Galerkin(rhs, basis)` is the right-hand side ȧ = V⁺ R(u_ref + V a)."""

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args = None) -> Coordinates:
        mesh = self.mesh
        return mesh.project(mesh.rate(t, mesh.decode(self._one_state(a)), args))
