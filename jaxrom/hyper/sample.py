"""Evaluators that work on a few rows of the mesh. None of their arrays grows with N."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jaxrom.basis import Basis
from jaxrom.core.kinds import every_field, find_kind
from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.folding import Structure
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.hyper.selection import Rows
from jaxrom.projection import AbstractReducedModel, Service
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.restriction import Restriction, restrict
from jaxrom.restriction.restrict import Indices
from jaxrom.runtime.compile import under_transformation

OnStencil = Inexact[Array, " stencil"]
OnRows = Inexact[Array, " rows"]


class Sample(AbstractEvaluator):
    """An evaluator that decodes a stencil and evaluates a few rows. Each method is a subclass.

    A subclass adds its matrices as fields, and its `build` ends in `on`. They are saved with it.
    `Sample(part, modes, center, method, condition, ...)` itself makes a sample of given matrices.

    Attributes:
        method: Its name, such as "gappy", "collocation", "gnat" or "ecsw".
        condition: The condition number of PᵀU, or for ECSW of its weighted rows of V. Above about
            100, errors in the fit are much amplified: sample more rows.
    """

    part: Restriction
    modes: Inexact[Array, "k stencil"]
    center: OnStencil | None
    condition: float = eqx.field(static=True)
    prepared: Any = eqx.field(default=None, kw_only=True)

    evaluates_rows: ClassVar[bool] = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        kind: Any = find_kind("MatrixSample") if cls is Sample else cls
        return super().__new__(kind)

    @classmethod
    def build(cls, request: Any) -> Self:
        raise TypeError(f"{cls.__name__} is no method of hyperreduce, as it defines no `build`.")

    @classmethod
    def on(cls, basis: Basis, part: Restriction, condition: float, **fields: Any) -> Self:
        """Cut the basis down to what `part` reads. Matrices take the basis's precision."""
        modes, center = cut_basis(basis, cls._decoded(part))

        def convert(value: Any) -> Any:
            if not eqx.is_inexact_array(value):
                return value
            dtype = modes.dtype if np.iscomplexobj(value) else jnp.finfo(modes.dtype).dtype
            return jax.device_put(np.array(value, dtype))

        return cls(part, modes, center, float(condition), **jax.tree.map(convert, fields))

    @classmethod
    def _decoded(cls, part: Restriction) -> Rows:
        """The entries of a decoded state. The stencil comes first."""
        return part.stencil

    @property
    def rows(self) -> Rows:
        """The sampled rows of the flattened state."""
        return self.part.rows

    @property
    def stencil(self) -> Rows:
        """The entries of the state that those rows depend on."""
        return self.part.stencil

    def decode(self, a: Coordinates) -> OnStencil:
        change = matmul(a, self.modes)
        return change if self.center is None else self.center + change

    def rate(self, t: ArrayLike, state: OnStencil, args: Args) -> OnRows:
        args = args if self.prepared is None else self.prepared
        return self.part(t, state[: self.stencil.size], args).astype(state.dtype)

    def trainable(self) -> dict[str, Any]:
        """The method's own fields. The others are cut from the basis and the right-hand side."""
        common = {field.name for field in dataclasses.fields(Sample)}
        return {name: value for name, value in every_field(self).items() if name not in common}

    def bind(self, args: Args) -> Self:
        if self.part.derived is None:
            return self
        return with_fields(self, prepared=self.part.prepare(args))

    def require_args(self, args: Args) -> None:
        self.part.require_args(args)

    def reading(self, rhs: RightHandSide) -> Self:
        if self.part.derived is None:
            return self
        return with_fields(self, part=dataclasses.replace(self.part, function=rhs))

    def require_fit(self, rom: AbstractReducedModel) -> None:
        super().require_fit(rom)
        if self.part.derived is not None:
            self.part.derived.signature.require_same_code(rom.rhs)
        if not under_transformation() and not self._is_cut_from(rom.basis):
            raise ValueError(
                "This sample was fitted to another basis. Call hyperreduce on the new model "
                "instead."
            )

    def _is_cut_from(self, basis: Basis) -> bool:
        if basis.layout.size <= self.stencil.max(initial=0):
            return False
        size = self.stencil.size
        own = jax.tree.map(lambda x: x[..., :size], (self.modes, self.center))
        return bool(eqx.tree_equal(own, cut_basis(basis, self.stencil)))

    def saved(self) -> dict[str, Any]:
        """The restriction is code, so it is derived again from its rows on loading."""
        common = {field.name for field in dataclasses.fields(Sample)}
        own = {name: value for name, value in super().saved().items() if name not in common}
        by_hand = self.part.function if self.part.derived is None else None
        where = {"rows": self.rows, "stencil": self.stencil, "by_hand": by_hand}
        return {"condition": self.condition} | where | own

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: AbstractReducedModel) -> Self:
        fields, reference = dict(saved), rom.reference
        rows, stencil, by_hand = (fields.pop(name) for name in ("rows", "stencil", "by_hand"))
        part = restrict(
            rom.rhs, reference.y, rows, args=reference.args, t=reference.t, by_hand=by_hand
        )
        return cls.on(rom.basis, part, **cls._moved(fields, np.asarray(stencil), part.stencil))

    @classmethod
    def _moved(cls, fields: dict[str, Any], old: Rows, new: Rows) -> dict[str, Any]:
        """The saved fields for a new stencil, as another version of JAX may give."""
        return fields

    def __repr__(self) -> str:
        sizes = f"{self.rows.size} rows, stencil of {self.stencil.size}"
        return f"Sample({self.method}, {sizes}, condition number {self.condition:.3g})"


def _initialise(
    self: Sample,
    part: Restriction,
    modes: Inexact[Array, "k stencil"],
    center: OnStencil | None,
    method: Any = None,
    condition: float | None = None,
    places: Indices | None = None,
    projector: Array | None = None,
    fit: Array | None = None,
    fine_modes: Array | None = None,
    weighting: Array | None = None,
    prepared: Any = None,
) -> None:
    if condition is None:  # The order of the fields, as a subclass's own `__init__` passes them.
        method, condition = None, method
    if condition is None or isinstance(condition, str):
        raise TypeError("Sample needs a condition number. Pass condition=1.0 if it is not known.")
    self.part, self.modes, self.center = part, modes, center
    self.condition, self.prepared = condition, prepared
    own = {field.name for field in dataclasses.fields(self)}
    optional = {"method": method, "places": places, "projector": projector}
    optional |= {"fit": fit, "fine_modes": fine_modes, "weighting": weighting}
    for name, value in optional.items():
        if name in own and value is not None:
            setattr(self, name, value)


# Set from outside the class, so that each subclass still gets the constructor of its own fields.
Sample.__init__ = _initialise  # type: ignore[method-assign, assignment]
# Released programs read these of any sample. They are None where its class has no such field.
for _name in ("method", "projector", "fit", "fine_modes", "weighting", "places"):
    setattr(Sample, _name, None)


class AbstractProjectingSample(Sample):
    """A sample with a matrix that takes R on the rows to V⁺R."""

    projector: Inexact[Array, "k rows"]

    provides: ClassVar[Service] = Service.PROJECTION

    def project(self, rate: OnRows) -> Coordinates:
        return matmul(self.projector, rate)


def cost_of_rows(structure: Structure, rank: int) -> float | None:
    """About four rows for each mode, each with a stencil of five, if the function is local."""
    if structure.nonlocal_operations and not structure.unfoldable:
        return None
    return 24 * rank**2


def cut_basis(basis: Basis, entries: Rows) -> tuple[Inexact[Array, "k stencil"], OnStencil | None]:
    """The modes and the centre at these entries."""
    host = HostBasis(basis)
    dtype = np.result_type(*(block.modes.dtype for block in basis.blocks))
    center = None if basis.center is None else host.flatten(basis.center)[entries]
    return jax.device_put((host.modes[:, entries].astype(dtype), center))
