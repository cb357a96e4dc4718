"""A mesh in the inner coordinates of a space that is not the whole of its basis."""

import jax
from jaxtyping import ArrayLike, PyTree

from jaxrom.basis.space import AbstractSpace, Inner, Patch
from jaxrom.core.trees import combine
from jaxrom.core.types import Args
from jaxrom.projection.mesh import AbstractMesh


class TangentMesh(AbstractMesh):
    """A mesh seen from one point of a space: V T takes the place of V, with T = ∂z/∂a there."""

    mesh: AbstractMesh
    space: AbstractSpace
    patch: Patch
    point: Inner

    @property
    def entries(self) -> int:
        return self.mesh.entries

    def decode(self, a: Inner) -> PyTree:
        return self.mesh.decode(self.space.embed(a, self.patch))

    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        return self.mesh.rate(t, state, args)

    def project(self, rate: PyTree) -> Inner:
        return self.space.pull(self.point, self.patch, self.mesh.project(rate))

    def fine_scales(self, rate: PyTree, projected: Inner) -> PyTree:
        """What the basis leaves out, and then what the space leaves out of the basis."""
        in_basis = self.mesh.project(rate)
        off_space = in_basis - self.space.push(self.point, self.patch, projected)
        _, expanded = jax.jvp(self.mesh.decode, (in_basis,), (off_space,))
        return combine((1, 1), (self.mesh.fine_scales(rate, in_basis), expanded))

    def on_rows(self, state: PyTree) -> PyTree:
        return self.mesh.on_rows(state)

    def weigh(self, residual: PyTree) -> PyTree:
        return self.mesh.weigh(residual)
