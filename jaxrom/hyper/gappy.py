"""Gappy POD: R ≈ U c, where c = (PᵀU)⁺PᵀR. The fit is in the norm of M's diagonal."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.core.products import matmul
from jaxrom.core.types import Coordinates
from jaxrom.folding import Structure
from jaxrom.hyper.request import Request
from jaxrom.hyper.sample import AbstractProjectingSample, OnRows, OnStencil, cost_of_rows
from jaxrom.hyper.selection import Columns, Rows
from jaxrom.hyper.training import TrainingVectors
from jaxrom.projection import Service
from jaxrom.restriction import Restriction


class Gappy(AbstractProjectingSample):
    """V⁺R ≈ V⁺U c."""

    method: ClassVar[str] = "gappy"
    patchwise: ClassVar[bool] = True

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return cost_of_rows(structure, rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        return cls.of_rates(request, fit_rates(request))

    @classmethod
    def of_rates(cls, request: Request, rates: "FittedRates") -> Self:
        projector = request.duals @ rates.modes @ rates.coefficients
        return cls.on(request.rom.basis, rates.part, rates.condition, projector=projector)


class GappyWithFineScales(AbstractProjectingSample):
    """V⁺R ≈ V⁺U c, and Π′R ≈ Π′U c on the stencil."""

    fit: Inexact[Array, "r rows"]  # From R on the rows to c.
    fine_modes: Inexact[Array, "r stencil"]

    method: ClassVar[str] = "gappy"
    patchwise: ClassVar[bool] = True
    provides: ClassVar[Service] = Service.PROJECTION | Service.FINE_SCALES

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return cost_of_rows(structure, rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        return cls.of_rates(request, fit_rates(request))

    @classmethod
    def of_rates(cls, request: Request, rates: "FittedRates") -> Self:
        projected, stencil = request.duals @ rates.modes, rates.part.stencil
        return cls.on(
            request.rom.basis,
            rates.part,
            rates.condition,
            projector=projected @ rates.coefficients,
            fit=rates.coefficients,
            fine_modes=rates.modes[stencil].T - projected.T @ request.modes[:, stencil],
        )

    def fine_scales(self, rate: OnRows, projected: Coordinates) -> OnStencil:
        return matmul(matmul(self.fit, rate), self.fine_modes)

    @classmethod
    def _moved(cls, fields: dict[str, Any], old: Rows, new: Rows) -> dict[str, Any]:
        return fields | {"fine_modes": on_new_stencil(fields["fine_modes"], old, new)}


def on_new_stencil(modes: Any, old: Rows, new: Rows) -> Any:
    """The rows ignore what only one of the two stencils has."""
    if np.array_equal(old, new):
        return modes
    _, in_old, in_new = np.intersect1d(old, new, return_indices=True)
    moved = np.zeros((len(modes), len(new)), modes.dtype)
    moved[:, in_new] = np.asarray(modes)[:, in_old]
    return moved


class FittedRates(NamedTuple):
    part: Restriction
    condition: float
    modes: Columns  # U.
    coefficients: Inexact[np.ndarray, "r rows"]  # (PᵀU)⁺.
    training: TrainingVectors | None  # The rates behind U, times `Request.root_weights`.


def fit_rates(request: Request, tests: Inexact[np.ndarray, "k n"] | None = None) -> FittedRates:
    """The sample is sized so that `tests @ R` is right: by default V⁺R."""
    scale = request.root_weights
    fit = request.fit(request.rates, scale, (request.duals if tests is None else tests) / scale)
    modes, coefficients = fit.modes / scale[:, None], fit.coefficients * scale[fit.rows]
    return FittedRates(request.restrict(fit.rows), fit.condition, modes, coefficients, fit.training)
