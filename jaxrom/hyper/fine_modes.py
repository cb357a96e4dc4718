"""Each method for an APG model with a `FineScaleTau`, which needs F⁺R and F in place of Π′R."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.basis import Basis
from jaxrom.core.kinds import every_field
from jaxrom.core.products import matmul
from jaxrom.core.tangents import linearize
from jaxrom.core.trees import as_real_vector, with_fields
from jaxrom.core.types import Coordinates
from jaxrom.folding import Structure
from jaxrom.folding.fold import Fold
from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.sampled import fold_by_sampling
from jaxrom.folding.subgraph import Vector, from_real, real_size, to_real
from jaxrom.folding.tensors import Tensors
from jaxrom.hyper import training
from jaxrom.hyper.folded import Folded, sample_size
from jaxrom.hyper.folding_data import FoldingData
from jaxrom.hyper.folds import AbstractProjectingFold, BuiltFor
from jaxrom.hyper.gappy import FittedRates, Gappy, fit_rates
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.hyper.regression import regress
from jaxrom.hyper.request import Request, Transform
from jaxrom.hyper.sample import AbstractProjectingSample, OnRows, OnStencil, cut_basis
from jaxrom.hyper.tensor import Tensor, require_no_sampling
from jaxrom.projection import Service
from jaxrom.runtime.compile import tuned_jit, under_transformation

_OTHER_MODES = "This sample was fitted to other fine modes. Call hyperreduce on the new model."


@dataclasses.dataclass(frozen=True)
class _FineScaleRequest(Request):
    """Its training vectors hold J u′, along the model's own fine scales."""

    def rates(self, size: int, transform: Transform) -> training.TrainingVectors:
        def rates(points: list[training.ProjectedSnapshot], z: np.ndarray) -> Iterator[Array]:
            return (_rates(self.rom, *pair) for pair in zip(points, z, strict=True))

        return self._collect(rates, self.rate_points(size), size, transform)


@tuned_jit
def _rates(rom: Any, point: training.ProjectedSnapshot, z: Coordinates) -> Inexact[Array, "3 n"]:
    """R, J V z and J u′."""
    basis, fine = rom.basis, rom.tau
    state, restore = as_real_vector(basis.decode(point.a))
    rate, jacobian = linearize(
        lambda x: as_real_vector(rom.mesh.rate(point.t, restore(x), point.args))[0], state
    )
    directions = basis.expand(z), fine.basis.expand(fine.of_rate(rom.mesh, restore(rate)))
    tangents = [jacobian(as_real_vector(direction)[0]) for direction in directions]
    return jnp.stack([basis.layout.flatten(restore(x)) for x in (rate, *tangents)])


class GappyFineModes(AbstractProjectingSample):
    """V⁺R ≈ V⁺U c and F⁺R ≈ F⁺U c."""

    fine_projector: Inexact[Array, "m rows"] = eqx.field(kw_only=True)
    fine_cut: Inexact[Array, "m stencil"] = eqx.field(kw_only=True)  # F on the stencil.

    method: ClassVar[str] = "gappy"
    provides: ClassVar[Service] = Service.PROJECTION | Service.FINE_MODES

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return Gappy.predict_cost(structure, 2 * rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        request, fine = _FineScaleRequest(**every_field(request)), _fine_basis(request.rom)
        duals = HostBasis(fine).duals
        rates = fit_rates(request, np.vstack([request.duals, duals]))
        sample = cls.on(
            request.rom.basis,
            rates.part,
            rates.condition,
            projector=request.duals @ rates.modes @ rates.coefficients,
            fine_projector=duals @ rates.modes @ rates.coefficients,
            fine_cut=cut_basis(fine, rates.part.stencil)[0],
        )
        return sample._refined(request, rates)

    def _refined(self, request: Request, rates: FittedRates) -> Self:
        return self

    def project_fine(self, rate: OnRows, fine: Basis) -> Coordinates:
        return matmul(self.fine_projector, rate)

    def expand_fine(self, b: Coordinates, fine: Basis) -> OnStencil:
        return matmul(b, self.fine_cut)

    def trainable(self) -> dict[str, Any]:
        """Training `fine_projector` would repeat T's, and the modes are cut from F."""
        return {"projector": self.projector}

    def require_fit(self, rom: Any) -> None:
        super().require_fit(rom)
        if under_transformation():
            return
        if not np.array_equal(self.fine_cut, cut_basis(_fine_basis(rom), self.stencil)[0]):
            raise ValueError(_OTHER_MODES)

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in super().saved().items() if name != "fine_cut"}

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: Any) -> Self:
        sample = super().restore(saved | {"fine_cut": None}, rom)
        return with_fields(sample, fine_cut=cut_basis(_fine_basis(rom), sample.stencil)[0])


class RegressionFineModes(GappyFineModes):
    """V⁺R(ũ) ≈ W PᵀR(ũ). Aimed at V⁺R(u), W would count the fine scales a second time."""

    method: ClassVar[str] = "regression"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return None

    def _refined(self, request: Request, rates: FittedRates) -> Self:
        return with_fields(self, projector=regress(request, rates, self, closing=False))


class AbstractFineModeFold(AbstractProjectingFold):
    """A fold between the coordinates of V and F together. A state has no part in F."""

    fine_for: BuiltFor = eqx.field(static=True, kw_only=True, default=None)

    provides: ClassVar[Service] = Service.PROJECTION | Service.FINE_MODES

    @classmethod
    @abc.abstractmethod
    def _fold(cls, request: Request, data: FoldingData, frame: Frame, points: list[Point]) -> Fold:
        """The fold in this frame."""

    @classmethod
    def build(cls, request: Request) -> Self:
        data, fine = FoldingData(request), HostBasis(_fine_basis(request.rom))
        coarse, added = data.galerkin, data.spanning(fine.modes)
        tests = np.vstack([coarse.tests, data.spanning(fine.duals.conj())])
        frame = Frame(coarse.origin, np.vstack([coarse.directions, added]), tests)
        points = [point._replace(z=np.pad(point.z, (0, len(added)))) for point in data.points]
        return cls.of(request, cls._fold(request, data, frame, points), points)._for(request.rom)

    def _for(self, rom: Any) -> Self:
        return with_fields(self, fine_for=BuiltFor(_fine_basis(rom), self.built_for.probe))

    def decode(self, a: Coordinates) -> Vector:
        coarse = super().decode(a)
        return jnp.pad(coarse, (0, len(self.built_for.probe.z) - len(coarse)))

    def project_fine(self, rate: Vector, fine: Basis) -> Coordinates:
        like = jax.ShapeDtypeStruct((self.fine_for.rank,), self._coordinates.dtype)
        return from_real(rate[real_size(self._coordinates) :], [like])[0]

    def expand_fine(self, b: Coordinates, fine: Basis) -> Vector:
        return jnp.pad(to_real([b]), (real_size(self._coordinates), 0))

    def require_fit(self, rom: Any) -> None:
        super().require_fit(rom)
        if not under_transformation() and not self.fine_for.has(_fine_basis(rom)):
            raise ValueError(_OTHER_MODES)

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in super().saved().items() if name != "fine_for"}

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: Any) -> Self:
        return super().restore(saved, rom)._for(rom)


class FoldedFineModes(AbstractFineModeFold):
    method: ClassVar[str] = "folded"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return Folded.predict_cost(structure, 3 * rank)

    @classmethod
    def _fold(cls, request: Request, data: FoldingData, frame: Frame, points: list[Point]) -> Fold:
        if request.rate_basis is not None:
            raise ValueError('This model has its fine modes, so "folded" takes no rate_basis.')
        return fold_by_sampling(data.traced, frame, points, sample_size(request))


class TensorFineModes(AbstractFineModeFold):
    method: ClassVar[str] = "tensor"
    exact: ClassVar[bool] = True

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return Tensor.predict_cost(structure, 3 * rank)

    @classmethod
    def _fold(cls, request: Request, data: FoldingData, frame: Frame, points: list[Point]) -> Fold:
        require_no_sampling(request)
        return Tensors(data.traced, frame, points).fold(frame.tests)


def _fine_basis(rom: Any) -> Basis:
    return rom.tau.basis  # type: ignore[no-any-return]
