"""The sample mesh of a hyper-reduced model. None of its arrays grows with N."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jaxrom.basis import Basis
from jaxrom.basis.weights import weigh_twice
from jaxrom.core.types import Args, RightHandSide
from jaxrom.hyper.selection import Rows
from jaxrom.projection import APG, LSPG
from jaxrom.projection.mesh import AbstractMesh, Coordinates
from jaxrom.restriction import Restriction
from jaxrom.restriction.entries import take_known
from jaxrom.restriction.restrict import Indices
from jaxrom.runtime.compile import under_transformation

OnStencil = Inexact[Array, " stencil"]
OnRows = Inexact[Array, " rows"]


class Sample(AbstractMesh):
    """What `hyperreduce` adds to a model, as `rom.sample`.

    Attributes:
        method: "gappy", "collocation", "gnat" or "ecsw".
        condition: The condition number of PᵀU, or for ECSW of its weighted rows of V. Above about
            100, errors in the fit are much amplified: sample more rows.
    """

    part: Restriction
    modes: Inexact[Array, "k stencil"]
    center: OnStencil | None
    method: str = eqx.field(static=True)
    condition: float = eqx.field(static=True)
    # Where each row stands in the decoded state. Only LSPG needs it.
    places: Indices | None = eqx.field(static=True, default=None)
    # Galerkin and APG: from R on the rows to V⁺R.
    projector: Inexact[Array, "k rows"] | None = None
    # APG: from R on the rows to its coefficients in U, and from those to Π′R on the stencil.
    fit: Inexact[Array, "r rows"] | None = None
    fine_modes: Inexact[Array, "r stencil"] | None = None
    # LSPG: the A of ‖A r‖ on the rows, a diagonal or a matrix.
    weighting: Inexact[Array, "*r rows"] | None = None
    prepared: Any = None

    @property
    def rows(self) -> Rows:
        """The sampled rows of the flattened state."""
        return self.part.rows

    @property
    def stencil(self) -> Rows:
        """The entries of the state that those rows depend on."""
        return self.part.stencil

    @property
    def entries(self) -> int:
        return self.stencil.size

    def __repr__(self) -> str:
        sizes = f"{self.rows.size} rows, stencil of {self.stencil.size}"
        return f"Sample({self.method}, {sizes}, condition number {self.condition:.3g})"

    def reading(self, rhs: RightHandSide) -> "Sample":
        if self.part.derived is None:
            return self
        return dataclasses.replace(self, part=dataclasses.replace(self.part, function=rhs))

    def require_fit(self, rom: Any) -> None:
        remedy = "Call hyperreduce on the new model instead."
        explicit = self.fit if isinstance(rom, APG) else self.projector
        if (self.weighting if isinstance(rom, LSPG) else explicit) is None:
            raise ValueError(f"This sample was not fitted for {type(rom).__name__}. {remedy}")
        if self.part.derived is not None:
            self.part.derived.signature.require_same_code(rom.rhs)
        if not under_transformation() and not self._is_cut_from(rom.basis):
            raise ValueError(f"This sample was fitted to another basis. {remedy}")

    def _is_cut_from(self, basis: Basis) -> bool:
        if basis.layout.size <= self.stencil.max(initial=0):
            return False
        size = self.stencil.size
        own = jax.tree.map(lambda x: x[..., :size], (self.modes, self.center))
        return bool(eqx.tree_equal(own, _cut(basis, self.stencil)))

    def bind(self, args: Args) -> "Sample":
        if self.part.derived is None:
            return self
        return dataclasses.replace(self, prepared=self.part.prepare(args))

    def decode(self, a: Coordinates) -> OnStencil:
        return a @ self.modes if self.center is None else self.center + a @ self.modes

    def rate(self, t: ArrayLike, state: OnStencil, args: Args) -> OnRows:
        args = args if self.prepared is None else self.prepared
        return self.part(t, state[: self.stencil.size], args).astype(state.dtype)

    def project(self, rate: OnRows) -> Coordinates:
        assert self.projector is not None
        return self.projector @ rate

    def fine_scales(self, rate: OnRows, projected: Coordinates) -> OnStencil:
        assert self.fit is not None and self.fine_modes is not None
        return (self.fit @ rate) @ self.fine_modes

    def on_rows(self, state: OnStencil) -> OnRows:
        assert self.places is not None
        return take_known(state, self.places.values)

    def weigh(self, residual: OnRows) -> OnRows:
        assert self.weighting is not None
        return weigh_twice(self.weighting, residual)


def make_sample(
    basis: Basis, part: Restriction, method: str, condition: float, **matrices: np.ndarray
) -> Sample:
    """Cut the basis down to the stencil, followed for LSPG by any rows outside it."""
    entries, places = part.stencil, None
    if "weighting" in matrices:
        entries = np.append(entries, np.setdiff1d(part.rows, entries))
        order = np.argsort(entries)
        places = Indices(order[np.searchsorted(entries[order], part.rows)])
    modes, center = _cut(basis, entries)
    arrays: Any = {
        name: jnp.asarray(matrix, modes.dtype if np.iscomplexobj(matrix) else modes.real.dtype)
        for name, matrix in matrices.items()
    }
    return Sample(part, modes, center, method, float(condition), places, **arrays)


def _cut(basis: Basis, entries: Rows) -> tuple[Inexact[Array, "k stencil"], OnStencil | None]:
    """The modes and the centre at these entries."""

    def cut(states: Any) -> Array:
        return jnp.asarray(np.asarray(basis.layout.flatten(states))[..., entries])

    return cut(basis.modes), None if basis.center is None else cut(basis.center)
