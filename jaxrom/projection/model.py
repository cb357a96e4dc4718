"""What every reduced model has."""

import copy
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from jaxrom.basis import Basis
from jaxrom.core.inputs import is_traced
from jaxrom.core.trees import describe
from jaxrom.core.types import Args, RightHandSide
from jaxrom.integrate.interfaces import DENSE_LIMIT, AbstractModel
from jaxrom.projection.mesh import AbstractMesh, Coordinates, WholeMesh
from jaxrom.projection.witness import Witness


class AbstractReducedModel(AbstractModel):
    """A right-hand side and a basis. `sample` is None until the model is hyper-reduced."""

    rhs: RightHandSide
    basis: Basis
    sample: AbstractMesh | None = eqx.field(default=None, kw_only=True)
    witness: Witness = eqx.field(default=Witness(), static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        if not callable(self.rhs) or not isinstance(self.basis, Basis):
            raise TypeError(
                f"{type(self).__name__} takes a function rhs(t, y, args) and then a Basis, not "
                f"{type(self.rhs).__name__} and {type(self.basis).__name__}. Make the basis with "
                "jaxrom.pod(snapshots, rank=...) or jaxrom.Basis(modes)."
            )
        if isinstance(self.sample, AbstractMesh):
            self.sample.require_fit(self)
        elif self.sample is not None:
            raise TypeError("Only hyperreduce(rom, data) makes a sample. Give it your own rows=.")

    @property
    def mesh(self) -> AbstractMesh:
        if self.sample is None:
            return WholeMesh(self.rhs, self.basis)
        return self.sample.reading(self.rhs)

    @property
    def dense_limit(self) -> int:
        # On the whole mesh, each column of the Jacobian costs a tangent of the full model.
        return 4 if self.sample is None else DENSE_LIMIT

    @property
    def entries(self) -> int:
        return self.mesh.entries

    def bind(self, args: Args) -> Self:
        if self.sample is None:
            return self
        return eqx.tree_at(lambda rom: rom.sample, self, self.mesh.bind(args))

    def __repr__(self) -> str:
        notes = [f"K = {self.basis.rank}", f"N = {self.basis.layout.size}"]
        if (tau := getattr(self, "tau", None)) is not None:
            notes += [f"tau = {_summary(tau)}"]
        notes += [] if self.sample is None else [repr(self.sample)]
        return f"{type(self).__name__}({', '.join(notes)})"

    def seen(self, witness: Witness) -> Self:
        model = copy.copy(self)
        object.__setattr__(model, "witness", witness)
        return model

    def _one_state(self, a: Coordinates) -> Coordinates:
        """Check `a`: `decode` would read a full state of the right width as a batch."""
        a = self.basis.as_coordinates(a)
        if jnp.ndim(a) != 1:
            raise ValueError(
                f"A reduced state has shape ({self.basis.rank},), not {describe(a)}. Pass "
                "basis.encode(y) for a full state, and use jax.vmap for a batch."
            )
        return a


def _summary(tau: Any) -> str:
    if not eqx.is_array(tau):
        return getattr(tau, "__name__", type(tau).__name__)
    return f"{tau:.4g}" if tau.ndim == 0 and not is_traced(tau) else eqx.tree_pformat(tau)
