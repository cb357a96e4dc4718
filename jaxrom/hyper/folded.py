"""method="folded": the linear terms are exact, and only the non-linear terms are sampled."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxrom.core.types import Coordinates
from jaxrom.folding import Structure
from jaxrom.folding.frame import Rows
from jaxrom.folding.sampled import SampleSize, fold_by_sampling
from jaxrom.folding.subgraph import Vector
from jaxrom.hyper.folding_data import FoldingData
from jaxrom.hyper.folds import AbstractProjectingFold, AbstractResidualFold
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.hyper.request import Request
from jaxrom.projection import Service

# The fine scales make only a correction, and so need be less exact than the rate by this factor.
_FINE_TOL_FACTOR = 10


class Folded(AbstractProjectingFold):
    """V⁺R = Σ θᵢ (bᵢ + Lᵢ a) + Σ θⱼ Wⱼ gⱼ, where gⱼ is a few entries of a non-linear term."""

    method: ClassVar[str] = "folded"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return _cost(structure, rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        if request.rate_basis is not None:
            raise ValueError(
                'For Galerkin, "folded" fits the non-linear terms, not the rate. Drop rate_basis.'
            )
        size, data = sample_size(request), FoldingData(request)
        fold = fold_by_sampling(data.traced, data.galerkin, data.points, size)
        return cls.of(request, fold, data.points)


class FoldedFineScales(AbstractProjectingFold):
    """For APG, the basis is extended by a few modes of Π′R. A state has no part in those."""

    method: ClassVar[str] = "folded"
    provides: ClassVar[Service] = Service.PROJECTION | Service.FINE_SCALES

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return _cost(structure, math.ceil(1.4 * rank))

    @classmethod
    def build(cls, request: Request) -> Self:
        size, data = sample_size(request), FoldingData(request)
        frame = data.with_fine_scales(*_fine_scales(request, data, size))
        added = len(frame.directions) - len(data.galerkin.directions)
        points = [point._replace(z=np.pad(point.z, (0, added))) for point in data.points]
        return cls.of(request, fold_by_sampling(data.traced, frame, points, size), points)

    def decode(self, a: Coordinates) -> Vector:
        coarse = super().decode(a)
        return jnp.pad(coarse, (0, len(self.built_for.probe.z) - len(coarse)))

    def fine_scales(self, rate: Vector, projected: Coordinates) -> Vector:
        return rate.at[: len(super().decode(projected))].set(0)


class FoldedResidual(AbstractResidualFold):
    """For LSPG, the residual is taken in the basis and a few modes of Π′R."""

    method: ClassVar[str] = "folded"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return _cost(structure, math.ceil(1.4 * rank))

    @classmethod
    def build(cls, request: Request) -> Self:
        size, data = sample_size(request), FoldingData(request)
        frame = data.least_squares(*_fine_scales(request, data, size))
        fold = fold_by_sampling(data.traced, frame, data.points, size)
        return cls.in_frame(request, fold, data, frame)


def sample_size(request: Request) -> SampleSize:
    every = request.rows is not None and len(request.rows) == request.rom.basis.layout.size
    if request.by_hand is not None or (request.rows is not None and not every):
        raise ValueError(
            '"folded" samples entries of the non-linear terms, which are not rows of the state. '
            'Drop by_hand and rows, or give every row, or use method="gappy".'
        )
    count = None if request.rank is None else math.ceil(request.oversampling * request.rank)
    return SampleSize(request.tol, count, every)


def _fine_scales(
    request: Request, data: FoldingData, size: SampleSize
) -> tuple[Rows, float, int | None]:
    """Vectors that span the rates, the share of them that may be left out, and the most modes."""
    if (given := request.rate_basis) is not None:
        modes = HostBasis(given).modes[: request.rank]
        return data.spanning(modes), 0.0, None
    if size.every:
        return np.eye(len(data.galerkin.origin)), 0.0, None
    return (
        data.rates,
        0.0 if request.rank else min(_FINE_TOL_FACTOR * request.tol, 0.5),
        request.rank,
    )


def _cost(structure: Structure, rank: int) -> float | None:
    """Each term has about three entries for each mode, and two operands."""
    return (
        None
        if structure.degree == 1 and not structure.fields
        else (1 + 9 * structure.terms) * rank**2
    )
