"""What `Sample(...)` itself makes: a sample whose matrices are given, not fitted by a method."""

import functools
import operator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.basis.weights import weigh_twice
from jaxrom.core.products import matmul
from jaxrom.core.types import Coordinates
from jaxrom.hyper.gappy import on_new_stencil
from jaxrom.hyper.sample import OnRows, OnStencil, Sample, cut_basis
from jaxrom.hyper.weighing import row_places, stencil_and_rows
from jaxrom.projection import AbstractReducedModel, Service
from jaxrom.restriction import restrict
from jaxrom.restriction.entries import take_known
from jaxrom.restriction.restrict import Indices


class MatrixSample(Sample):
    """It serves each projection whose matrices it has.

    Attributes:
        method: Any name.
        places: For LSPG, where each row stands in the decoded state.
        projector: From R on the rows to V⁺R.
        fit: For APG, from R on the rows to its coefficients in U.
        fine_modes: For APG, from those coefficients to Π′R on the stencil.
        weighting: For LSPG, the A of ‖A r‖ on the rows: a diagonal or a matrix.
    """

    method: str = eqx.field(static=True, default=None)  # type: ignore[misc]
    places: Indices | None = eqx.field(static=True, default=None)
    projector: Inexact[Array, "k rows"] | None = None
    fit: Inexact[Array, "r rows"] | None = None
    fine_modes: Inexact[Array, "r stencil"] | None = None
    weighting: Inexact[Array, "*r rows"] | None = None

    __init__ = Sample.__init__

    @property
    def provides(self) -> Service:  # type: ignore[override]
        matrices = {
            Service.PROJECTION: self.projector,
            Service.FINE_SCALES: self.fit,
            Service.RESIDUAL: self.weighting,
        }
        held = [service for service, matrix in matrices.items() if matrix is not None]
        return functools.reduce(operator.or_, held, Service(0))

    def project(self, rate: OnRows) -> Coordinates:
        assert self.projector is not None
        return matmul(self.projector, rate)

    def fine_scales(self, rate: OnRows, projected: Coordinates) -> OnStencil:
        assert self.fit is not None and self.fine_modes is not None
        return matmul(matmul(self.fit, rate), self.fine_modes)

    def on_rows(self, state: OnStencil) -> OnRows:
        return take_known(state, (self.places or row_places(self.part)).values)

    def weigh(self, residual: OnRows) -> OnRows:
        assert self.weighting is not None
        return weigh_twice(self.weighting, residual)

    def saved(self) -> dict[str, Any]:
        fields = super().saved()
        del fields["places"]  # They follow from the rows.
        return {"name": fields.pop("method")} | fields

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: AbstractReducedModel) -> Self:
        fields, at = dict(saved), rom.reference
        rows, stencil, by_hand = (fields.pop(name) for name in ("rows", "stencil", "by_hand"))
        part = restrict(rom.rhs, at.y, rows, args=at.args, t=at.t, by_hand=by_hand)
        if fields["fine_modes"] is not None:
            moved = on_new_stencil(fields["fine_modes"], np.asarray(stencil), part.stencil)
            fields["fine_modes"] = jnp.asarray(moved)
        entries = part.stencil
        if fields["weighting"] is not None:
            entries, fields["places"] = stencil_and_rows(part), row_places(part)
        fields["method"] = fields.pop("name")
        return cls(part, *cut_basis(rom.basis, entries), **fields)
