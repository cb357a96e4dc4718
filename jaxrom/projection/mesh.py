"""Where a reduced model evaluates its right-hand side: on the whole mesh, or on a sample of it."""

import abc
from typing import Any, Self

import equinox as eqx
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.basis import Basis
from jaxrom.core.rhs import evaluate
from jaxrom.core.trees import subtract
from jaxrom.core.types import Args, RightHandSide
from jaxrom.integrate.interfaces import KEPT

Coordinates = Inexact[Array, " k"]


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

    @abc.abstractmethod
    def project(self, rate: PyTree) -> Coordinates:
        """V⁺ R."""

    @abc.abstractmethod
    def fine_scales(self, rate: PyTree, projected: Coordinates) -> PyTree:
        """Π′R on the stencil, given R and V⁺R."""

    @abc.abstractmethod
    def on_rows(self, state: PyTree) -> PyTree:
        """The part of a state that lies on the rows."""

    @abc.abstractmethod
    def weigh(self, residual: PyTree) -> PyTree:
        """M r."""

    def bind(self, args: Args) -> Self:
        """See `AbstractModel.bind`."""
        return self

    def reading(self, rhs: RightHandSide) -> Self:
        """A sample with the fields of this right-hand side, so that gradients reach them."""
        return self

    def require_fit(self, rom: Any) -> None:
        """A sample refuses a model of another kind, basis or right-hand side than its own."""


class WholeMesh(AbstractMesh):
    rhs: RightHandSide
    basis: Basis

    @property
    def entries(self) -> int:
        return self.basis.layout.size

    def decode(self, a: Coordinates) -> PyTree:
        return self.basis.decode(a)

    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        return evaluate(self.rhs, t, state, args)

    def project(self, rate: PyTree) -> Coordinates:
        return checkpoint_name(self.basis.project(rate), KEPT)

    def fine_scales(self, rate: PyTree, projected: Coordinates) -> PyTree:
        return subtract(rate, self.basis.expand(projected))

    def on_rows(self, state: PyTree) -> PyTree:
        return state

    def weigh(self, residual: PyTree) -> PyTree:
        return self.basis.weigh(residual)
