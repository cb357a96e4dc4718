"""The seam of spaces: which states a reduced model can take."""

import abc
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PyTree

from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.tangents import dense_jacobian
from jaxrom.core.trees import as_real_vector
from jaxrom.core.types import Coordinates

if TYPE_CHECKING:
    from jaxrom.basis.basis import Basis

Inner: TypeAlias = Inexact[Array, " rank"]
# A space's own state, such as the number of the active local basis. None if it has none.
Patch: TypeAlias = PyTree[Array]


class AbstractSpace(Kind):
    """A set of states inside one linear basis: z = embed(a), for a few inner coordinates a.

    `solve` takes and returns the basis's coordinates z, and steps in a. A space made of several
    patches also says which patch a point is on, and the time loop carries that along.

    Attributes:
        basis: The linear basis that holds the space.
    """

    basis: eqx.AbstractVar["Basis"]

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of inner coordinates."""

    @abc.abstractmethod
    def embed(self, a: Inner, patch: Patch) -> Coordinates:
        """The basis's coordinates of a point."""

    @abc.abstractmethod
    def locate(self, z: Coordinates, patch: Patch) -> Inner:
        """The point of this patch that stands for z. It undoes `embed`."""

    def patch_of(self, z: Coordinates) -> Patch:
        """The patch that suits z best."""
        return None

    def next_patch(self, a: Inner, patch: Patch) -> Patch:
        """The patch to go on with, after a step has ended at a."""
        return self.patch_of(self.embed(a, patch))

    def push(self, a: Inner, patch: Patch, change: Inner) -> Coordinates:
        """T times a change of a, where T = ∂z/∂a."""
        return jax.jvp(lambda a: self.embed(a, patch), (a,), (change.astype(a.dtype),))[1]

    def pull(self, a: Inner, patch: Patch, change: Coordinates) -> Inner:
        """T⁺ times a change of z: the change of a that comes nearest to it."""
        point, restore = as_real_vector(a)
        tangent = dense_jacobian(
            lambda v: as_real_vector(self.push(a, patch, restore(v)))[0], point
        )
        target = matmul(as_real_vector(change)[0], tangent)
        return restore(jnp.linalg.solve(matmul(tangent.T, tangent), target))
