"""The Galerkin projection."""

from typing import ClassVar

from jaxtyping import Array, ArrayLike

from jaxrom.core.types import Args, Coordinates, Time
from jaxrom.projection.model import AbstractReducedModel


class Galerkin(AbstractReducedModel):
    """`Galerkin(rhs, basis)` is the right-hand side ȧ = V⁺ R(u_ref + V a).

    Of a `DAE`, it is V⁺M V ȧ = V⁺R.

    ```python
    rom = jaxrom.Galerkin(rhs, basis)
    small = jaxrom.solve(rom, basis.encode(y0), ts, dt=dt, args=mu)
    states = basis.decode(small.ys)
    ```
    """

    takes_mass: ClassVar[bool] = True

    def affine_form(self, t: Time, args: Args) -> tuple[Array, Array] | None:
        is_plain = type(self).equation is Galerkin.equation and self.within is None
        found = self.sample.affine_form() if self.sample is not None and is_plain else None
        return found if found and found[0].shape == (self.basis.rank,) * 2 else None

    def equation(self, t: ArrayLike, a: Coordinates, args: Args) -> Coordinates:
        mesh = self.mesh
        return mesh.project(mesh.rate(t, mesh.decode(a), args))
