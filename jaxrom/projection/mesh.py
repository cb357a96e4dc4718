"""Where a reduced model evaluates its right-hand side: on the whole mesh, or on a sample of it."""

import abc
import enum
from typing import NoReturn

import equinox as eqx
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import ArrayLike, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.space import Patch
from jaxrom.core.trees import subtract
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.integrate.model import KEPT
from jaxrom.runtime.rhs import evaluate
from jaxrom.spaces.patches import PatchBases


class Service(enum.Flag):
    """What a projection needs of a mesh, and an evaluator provides, besides `decode` and `rate`."""

    PROJECTION = enum.auto()
    """`project`."""
    FINE_SCALES = enum.auto()
    """`fine_scales`, and a `rate` whose tangent along them is right."""
    RESIDUAL = enum.auto()
    """`on_rows` and `weigh`, for the residual of an implicit scheme."""
    FINE_MODES = enum.auto()
    """`project_fine` and `expand_fine`, for the modes of a `FineScaleTau`."""


class AbstractMesh(eqx.Module):
    """The operations that the projections are written in.

    A state lives on the stencil and a rate on the rows. On the whole mesh, both are everything.
    """

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """The size of the stencil."""

    @abc.abstractmethod
    def decode(self, a: Coordinates) -> PyTree:
        """u_ref + V a, on the stencil."""

    @abc.abstractmethod
    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        """R, on the rows."""

    def on_patch(self, patch: Patch) -> "AbstractMesh | None":
        """The mesh of one flat patch, in its inner coordinates, if this mesh holds one for each."""
        return None

    def project(self, rate: PyTree) -> Coordinates:
        """V⁺ R."""
        self._refuse("project", Service.PROJECTION)

    def fine_scales(self, rate: PyTree, projected: Coordinates) -> PyTree:
        """Π′R on the stencil, given R and V⁺R."""
        self._refuse("fine_scales", Service.FINE_SCALES)

    def project_fine(self, rate: PyTree, fine: Basis) -> Coordinates:
        """F⁺R. An evaluator holds its own cut of F, and so ignores `fine`."""
        self._refuse("project_fine", Service.FINE_MODES)

    def expand_fine(self, b: Coordinates, fine: Basis) -> PyTree:
        """F b, on the stencil."""
        self._refuse("expand_fine", Service.FINE_MODES)

    def on_rows(self, state: PyTree) -> PyTree:
        """The part of a state that lies on the rows."""
        self._refuse("on_rows", Service.RESIDUAL)

    def weigh(self, residual: PyTree) -> PyTree:
        """M r."""
        self._refuse("weigh", Service.RESIDUAL)

    def _refuse(self, operation: str, service: Service) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} has no {operation}. A projection that calls it must have "
            f"{service} in its `needs`, and an evaluator that `provides` that must define it."
        )


class WholeMesh(AbstractMesh):
    rhs: RightHandSide
    basis: Basis
    patch_bases: PatchBases | None = None

    @property
    def entries(self) -> int:
        return self.basis.layout.size

    def on_patch(self, patch: Patch) -> "WholeMesh | None":
        return None if self.patch_bases is None else WholeMesh(self.rhs, self.patch_bases[patch])

    def decode(self, a: Coordinates) -> PyTree:
        return self.basis.decode(a)

    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        return evaluate(self.rhs, t, state, args)

    def project(self, rate: PyTree) -> Coordinates:
        return checkpoint_name(self.basis.project(rate), KEPT)

    def fine_scales(self, rate: PyTree, projected: Coordinates) -> PyTree:
        return subtract(rate, self.basis.expand(projected))

    def project_fine(self, rate: PyTree, fine: Basis) -> Coordinates:
        return checkpoint_name(fine.project(rate), KEPT)

    def expand_fine(self, b: Coordinates, fine: Basis) -> PyTree:
        return fine.expand(b)

    def on_rows(self, state: PyTree) -> PyTree:
        return state

    def weigh(self, residual: PyTree) -> PyTree:
        return self.basis.weigh(residual)
