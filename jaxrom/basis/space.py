"""The seam of spaces: which states a reduced model can take."""

import abc
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.tangents import dense_jacobian
from jaxrom.core.trees import as_real_vector, construct
from jaxrom.core.types import Coordinates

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

    basis: eqx.AbstractVar[Any]  # A `Basis`, which is itself a space and so is defined later.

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

    @property
    def flat_patches(self) -> int:
        """How many patches there are, if they are numbered from 0 and all are flat; otherwise 0.

        On a flat patch `embed` is affine and T has orthonormal columns. A model then takes each
        patch as a small basis, with a sample of its own, and no rate reads the large basis.
        """
        return 0

    def neighbourhoods(self, zs: Inexact[np.ndarray, "m k"]) -> list[Int[np.ndarray, " _"]]:
        """For each flat patch, which of these states its sample should be fitted to."""
        patches = np.asarray(jax.vmap(self.patch_of)(jnp.asarray(zs)))
        return [np.flatnonzero(patches == patch) for patch in range(self.flat_patches)]

    def patch_of(self, z: Coordinates) -> Patch:
        """The patch that suits z best."""
        return None

    def nearest(self, z: Coordinates) -> Coordinates:
        """The point of the space that stands for z: where a solve from z starts."""
        patch = self.patch_of(z)
        return self.embed(self.locate(z, patch), patch)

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

    def trainable(self) -> PyTree:
        """The parts whose arrays `tune` may move. Samples are cut from flat patches, which stay."""
        return None if self.flat_patches else self

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        """The way back from `saved`. Inside a model, the basis is left out."""
        return construct(cls, **saved)
