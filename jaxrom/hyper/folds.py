"""What the evaluators "folded" and "tensor" share: each holds a `Fold`, and no array of size N."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrom.basis import Basis
from jaxrom.core.inputs import as_args
from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.folding.fold import BoundFold, Fold
from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.maps import COORDINATES, MatrixKey
from jaxrom.folding.storage import as_data, from_data
from jaxrom.folding.subgraph import Vector, from_real, is_complex, real_size, to_real
from jaxrom.hyper.folding_data import FoldingData, decoded_like
from jaxrom.hyper.request import Request
from jaxrom.hyper.selection import Rows
from jaxrom.projection import AbstractReducedModel, Service
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.digest import Digest


class BuiltFor:
    """What an evaluator was built for. It compares by identity, and so can be a static field."""

    def __init__(self, basis: Basis, probe: Point) -> None:
        self.rank, self.probe, self._digest = basis.rank, probe, _digest(basis)

    def has(self, basis: Basis) -> bool:
        return self._digest == _digest(basis)


def _digest(basis: Basis) -> bytes:
    """Of all that V, V⁺ and u_ref depend on."""
    digest = Digest()
    blocks = [(block.modes, block.duals, block.weights) for block in basis.blocks]
    digest.add([basis.layout.shapes, basis.layout.split, jax.tree.leaves((blocks, basis.center))])
    return digest.value


class AbstractFold(AbstractEvaluator):
    """An evaluator whose states are real coordinates: (Re a, Im a) if a is complex.

    Attributes:
        fold: Its matrices, which are array leaves, and the code between them.
    """

    fold: Fold
    rhs: RightHandSide
    built_for: BuiltFor = eqx.field(static=True)
    bound: BoundFold | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(cls, request: Request, fold: Fold, points: list[Point], **fields: Any) -> Self:
        built_for = BuiltFor(request.rom.basis, points[len(points) // 2])
        return cls(fold, request.rom.rhs, built_for, **fields)

    @property
    def rows(self) -> Rows:
        """For each sampled entry of a term, the row of the flattened rate that it moves most."""
        return self.fold.program.rows

    @property
    def stencil(self) -> Rows:
        """The same as `rows`: a fold decodes the operands of its terms, and never the state."""
        return self.rows

    @property
    def counts(self) -> tuple[int, ...]:
        """How many entries are sampled of each term."""
        program = self.fold.program
        return tuple(program.kernels[term].wanted[0].size for term in program.sampled)

    @property
    def entries(self) -> int:
        return sum(len(operands.matrices[0]) for operands in self.fold.operands)

    @property
    def numbers(self) -> int:
        """How many numbers its matrices hold, which bounds the multiplications of a rate."""
        return sum(matrix.size for matrix in jax.tree.leaves(self.fold))

    def decode(self, a: Coordinates) -> PyTree:
        like = self._coordinates
        if is_complex(a) and not is_complex(like):
            raise TypeError(
                "This model was folded for real states, but the coordinates are complex. "
                "Hyper-reduce it on complex snapshots."
            )
        return to_real([jnp.asarray(a, like.dtype)])

    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        return self.for_args(args)(t, state)

    @property
    def _coordinates(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.built_for.rank,), self.fold.program.traced.state[0].dtype)

    def as_coordinates(self, values: Vector) -> Coordinates:
        """The leading values, which are those on the basis."""
        return from_real(values[: real_size(self._coordinates)], [self._coordinates])[0]

    def for_args(self, args: Args) -> BoundFold:
        if self.bound is not None:
            return self.bound
        fold = self.fold.for_call(self.rhs, args := as_args(args))
        return fold.bind(*fold.program.traced.read(self.rhs, args))

    def trainable(self) -> Fold:
        return self.fold

    def bind(self, args: Args) -> Self:
        return with_fields(self, bound=with_fields(self, bound=None).for_args(args))

    def require_args(self, args: Args) -> None:
        self.fold.program.traced.require_frozen_fields(self.rhs, args)

    def reading(self, rhs: RightHandSide) -> Self:
        return with_fields(self, rhs=rhs)

    def require_fit(self, rom: AbstractReducedModel) -> None:
        super().require_fit(rom)
        self.fold.program.traced.signature.require_same_code(rom.rhs)
        if not under_transformation() and not self.built_for.has(rom.basis):
            raise ValueError(
                "This sample was fitted to another basis. Call hyperreduce on the new model "
                "instead."
            )

    def saved(self) -> dict[str, Any]:
        common = AbstractFold.__dataclass_fields__
        own = {name: value for name, value in super().saved().items() if name not in common}
        return {"fold": as_data(self.fold, self.built_for.probe)} | own

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: AbstractReducedModel) -> Self:
        fields, reference = dict(saved), rom.reference
        like = decoded_like(rom.basis, reference.y)
        fold, probe = from_data(fields.pop("fold"), rom.rhs, like, as_args(reference.args))
        return cls(fold, rom.rhs, BuiltFor(rom.basis, probe), **fields)

    def __repr__(self) -> str:
        sampled = f", {' + '.join(map(str, self.counts))} entries" if self.counts else ""
        return f"Fold({self.method}{sampled}, {self.numbers} numbers)"


class AbstractProjectingFold(AbstractFold):
    """A fold whose results begin with V⁺R."""

    provides: ClassVar[Service] = Service.PROJECTION

    def project(self, rate: PyTree) -> Coordinates:
        return self.as_coordinates(rate)

    def affine_form(self) -> tuple[Array, Array] | None:
        if self.bound is None or is_complex(self._coordinates):
            return None
        rate = self.bound.rate
        is_affine = rate.matrix is not None and rate.blocks == (MatrixKey((), COORDINATES),)
        return (rate.matrix, rate.offset) if is_affine else None  # type: ignore[return-value]


class AbstractResidualFold(AbstractFold):
    """A fold onto coordinates that span V and the rates, in which LSPG's norm is the plain one.

    Attributes:
        lift: V in those coordinates.
    """

    lift: Float[Array, "tests coordinates"]

    provides: ClassVar[Service] = Service.RESIDUAL

    @classmethod
    def in_frame(cls, request: Request, fold: Fold, data: FoldingData, frame: Frame) -> Self:
        lift = np.asarray(frame.tests @ frame.directions.T, data.traced.precision)
        return cls.of(request, fold, data.points, lift=jax.device_put(lift))

    def on_rows(self, state: Vector) -> Vector:
        return matmul(self.lift, state)

    def weigh(self, residual: Vector) -> Vector:
        return residual
