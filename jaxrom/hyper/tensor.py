"""method="tensor": a polynomial right-hand side, exactly and with no sampling."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxrom.core.types import Args, Coordinates
from jaxrom.folding import Structure
from jaxrom.folding.subgraph import Vector
from jaxrom.folding.tensors import Tensors
from jaxrom.hyper.folding_data import FoldingData
from jaxrom.hyper.folds import AbstractProjectingFold, AbstractResidualFold
from jaxrom.hyper.request import Request
from jaxrom.projection import Service


class Tensor(AbstractProjectingFold):
    """V⁺R = Σ θᵢ (bᵢ + Lᵢ a + Qᵢ(a, a) + …), with one coefficient for each monomial."""

    method: ClassVar[str] = "tensor"
    exact: ClassVar[bool] = True

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        if structure.degree is None:
            return None
        return rank * math.comb(rank + structure.degree, structure.degree)

    @classmethod
    def build(cls, request: Request) -> Self:
        data, tensors = _tensors(request)
        return cls.of(request, tensors.fold(data.galerkin.tests), data.points)


class _WithMemory(NamedTuple):
    """A state or a rate, beside the fine scales of R, which are known by their effect V⁺ J Π′R."""

    coarse: Vector
    memory: Vector


class TensorFineScales(AbstractProjectingFold):
    """For APG, the memory term is one more polynomial: cubic, if R is quadratic."""

    method: ClassVar[str] = "tensor"
    exact: ClassVar[bool] = True
    provides: ClassVar[Service] = Service.PROJECTION | Service.FINE_SCALES

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        if structure.degree is None or structure.fields:
            return None
        return rank * math.comb(rank + 2 * structure.degree - 1, rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        data, tensors = _tensors(request)
        return cls.of(request, tensors.fold(data.galerkin.tests, with_memory=True), data.points)

    def decode(self, a: Coordinates) -> _WithMemory:
        z = super().decode(a)
        return _WithMemory(z, jnp.zeros_like(z))

    def rate(self, t: ArrayLike, state: _WithMemory, args: Args) -> _WithMemory:
        fold = self.for_args(args)
        return _WithMemory(fold(t, state.coarse) + state.memory, fold.memory_at(t, state.coarse))

    def project(self, rate: _WithMemory) -> Coordinates:
        return self.as_coordinates(rate.coarse)

    def fine_scales(self, rate: _WithMemory, projected: Coordinates) -> _WithMemory:
        return _WithMemory(jnp.zeros_like(rate.coarse), rate.memory)


class TensorResidual(AbstractResidualFold):
    """For LSPG, the residual is taken in the span of the basis and of all R's coefficients."""

    method: ClassVar[str] = "tensor"
    exact: ClassVar[bool] = True

    @classmethod
    def build(cls, request: Request) -> Self:
        data, tensors = _tensors(request)
        rates = tensors.span()
        # The coefficients of unlike factors and degrees have unlike units.
        sizes = np.linalg.norm(rates, axis=1, keepdims=True)
        frame = data.least_squares(rates / np.where(sizes > 0, sizes, 1), tol=0.0)
        return cls.in_frame(request, tensors.fold(frame.tests), data, frame)


def require_no_sampling(request: Request) -> None:
    if any(
        x is not None for x in (request.rank, request.rows, request.rate_basis, request.by_hand)
    ):
        raise ValueError("A tensor samples nothing. Drop rank, rows, rate_basis and by_hand.")


def _tensors(request: Request) -> tuple[FoldingData, Tensors]:
    require_no_sampling(request)
    data = FoldingData(request)
    return data, Tensors(data.traced, data.galerkin, data.points)
