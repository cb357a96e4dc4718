"""The Galerkin projection."""

from typing import Any

from jaxtyping import ArrayLike

from jaxrom.projection.mesh import Coordinates
from jaxrom.projection.model import AbstractReducedModel


class Galerkin(AbstractReducedModel):
    """`Galerkin(rhs, basis)` is the right-hand side ȧ = V⁺ R(u_ref + V a)."""

    def __call__(self, t: ArrayLike, a: Coordinates, args: Any = None) -> Coordinates:
        mesh = self.mesh
        return mesh.project(mesh.rate(t, mesh.decode(self._one_state(a)), args))
