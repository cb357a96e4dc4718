"""A small sample for each local basis, padded to one size, so that one compiled step serves all."""

import dataclasses
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jaxrom.basis.space import Patch
from jaxrom.core.kinds import find_kind, name_of
from jaxrom.core.trees import construct, index_leaves, with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.core.warnings import SamplingWarning, collected, warn
from jaxrom.hyper.patch_requests import PatchData
from jaxrom.hyper.request import Request
from jaxrom.hyper.sample import OnRows, OnStencil, Sample
from jaxrom.hyper.selection import Rows
from jaxrom.projection import AbstractMesh, AbstractReducedModel, Service
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.restriction.restrict import ByHand
from jaxrom.restriction.stacked import StackedRestriction, restrict_stacked
from jaxrom.restriction.tables import Table
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.threads import map_in_parallel
from jaxrom.spaces.patches import PatchBases, patch_bases


class PatchedSample(AbstractEvaluator):
    """What `hyperreduce` makes for local bases. `rows` and `stencil` are the unions over them.

    Attributes:
        matrices: The fields of the method's own class, such as `projector`, with patches first.
        condition: The largest of the patches' condition numbers.
    """

    part: StackedRestriction
    modes: Inexact[Array, "patches rank stencil"]
    centers: Inexact[Array, "patches stencil"]
    matrices: dict[str, Inexact[Array, "patches ..."]]
    evaluator: type[Sample] = eqx.field(static=True)
    condition: float = eqx.field(static=True)
    prepared: Any = None

    @classmethod
    def build(cls, request: Request) -> NoReturn:
        raise TypeError("This is no method. hyperreduce makes one from any that is `patchwise`.")

    @classmethod
    def of(cls, evaluator: Any, request: Request) -> Self:
        bases, count = patch_bases(request.rom.space), request.rom.space.flat_patches
        data = PatchData(request, bases)

        def fit(patch: int) -> dict[str, Any]:
            return evaluator.build(data.request_for(patch)).saved()

        with collected() as raised:
            fitted = map_in_parallel(fit, range(count))
        _warn_once(raised, count)
        rom = request.rom.with_reference(request.reference)
        return cls._stacked(evaluator, fitted, rom, bases, request.by_hand)

    @classmethod
    def _stacked(
        cls,
        evaluator: type[Sample],
        samples: list[dict[str, Any]],
        rom: AbstractReducedModel,
        bases: PatchBases,
        by_hand: ByHand | None,
    ) -> Self:
        """From each patch's sample, in the form that `Sample.saved` gives."""
        reference, rows = rom.reference, [np.asarray(sample["rows"]) for sample in samples]
        part = restrict_stacked(
            rom.rhs, reference.y, rows, args=reference.args, t=reference.t, by_hand=by_hand
        )
        moved = [
            evaluator._moved(sample, np.asarray(sample["stencil"]), stencil)
            for sample, stencil in zip(samples, part.stencils, strict=True)
        ]
        names = samples[0].keys() - {"condition", "rows", "stencil", "by_hand"}
        matrices = {name: _padded([sample[name] for sample in moved]) for name in sorted(names)}
        condition = max(sample["condition"] for sample in samples)
        return cls(part, *_cut(bases, part.stencils), matrices, evaluator, condition)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.evaluator.method

    @property
    def provides(self) -> Service:  # type: ignore[override]
        return self.evaluator.provides

    @property
    def rows(self) -> Rows:
        return self.part.union.rows

    @property
    def stencil(self) -> Rows:
        return self.part.union.stencil

    @property
    def entries(self) -> int:
        return self.part.stencils.shape[1]

    def on_patch(self, patch: Patch) -> AbstractMesh:
        fields = index_leaves({"modes": self.modes, "center": self.centers} | self.matrices, patch)
        sample = construct(self.evaluator, part=None, condition=0.0, prepared=None, **fields)
        return _OnPatch(sample, self.part, patch, self.prepared)

    def decode(self, a: Coordinates) -> NoReturn:
        self._refuse_whole()

    def rate(self, t: ArrayLike, state: OnStencil, args: Args) -> NoReturn:
        self._refuse_whole()

    def _refuse_whole(self) -> NoReturn:
        raise TypeError(
            "Each local basis has its own sample, so there is no one mesh. Write the projection as "
            "an `equation`, or take `on_patch(number)`."
        )

    def trainable(self) -> dict[str, Array]:
        return self.matrices

    def bind(self, args: Args) -> Self:
        if self.part.union.derived is None:
            return self
        return with_fields(self, prepared=self.part.union.prepare(args))

    def require_args(self, args: Args) -> None:
        self.part.union.require_args(args)

    def reading(self, rhs: RightHandSide) -> Self:
        if self.part.union.derived is None:
            return self
        union = dataclasses.replace(self.part.union, function=rhs)
        return with_fields(self, part=with_fields(self.part, union=union))

    def require_fit(self, rom: AbstractReducedModel) -> None:
        super().require_fit(rom)
        if self.part.union.derived is not None:
            self.part.union.derived.signature.require_same_code(rom.rhs)
        if not self._is_cut_from(rom):
            raise ValueError(
                "This sample was fitted to other local bases. Call hyperreduce on the new model "
                "instead."
            )

    def _is_cut_from(self, rom: AbstractReducedModel) -> bool:
        space, stencils = rom.space, self.part.stencils
        if (space.flat_patches, space.rank) != self.modes.shape[:2]:
            return False
        if rom.basis.layout.size <= stencils.max():
            return False
        if under_transformation():
            return True
        return bool(eqx.tree_equal((self.modes, self.centers), _cut(patch_bases(space), stencils)))

    def saved(self) -> dict[str, Any]:
        """The restriction is code, so it is derived again from its rows on loading."""
        union = self.part.union
        return {
            "evaluator": name_of(self.evaluator),
            "condition": self.condition,
            "patch_rows": self.part.rows,
            "patch_stencils": self.part.stencils,
            "matrices": self.matrices,
            "stencil": union.stencil,
            "by_hand": union.function if union.derived is None else None,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], rom: AbstractReducedModel) -> Self:
        evaluator: Any = find_kind(saved["evaluator"])
        if evaluator is None:
            raise ValueError(
                f"The model's sample is a {saved['evaluator']}, a class that is not defined here, "
                "and files hold no code. Import it first, or upgrade jaxrom."
            )
        where = {"rows": saved["patch_rows"], "stencil": saved["patch_stencils"]}
        stacked = jax.device_get(saved["matrices"] | where)
        samples = [
            index_leaves(stacked, patch) | {"condition": saved["condition"]}
            for patch in range(len(stacked["rows"]))
        ]
        return cls._stacked(evaluator, samples, rom, patch_bases(rom.space), saved["by_hand"])

    def __repr__(self) -> str:
        count, rows = self.part.rows.shape
        sizes = f"{count} of up to {rows} rows, stencils of {self.entries}"
        return f"Samples({self.method}, {sizes}, condition number {self.condition:.3g})"


class _OnPatch(AbstractMesh):
    """One patch's sample, which has the formulas, with the restriction that all patches share."""

    sample: Sample
    part: StackedRestriction
    patch: Patch
    prepared: Any

    @property
    def entries(self) -> int:
        return self.part.stencils.shape[1]

    def decode(self, a: Coordinates) -> OnStencil:
        return self.sample.decode(a)

    def rate(self, t: ArrayLike, state: OnStencil, args: Args) -> OnRows:
        args = args if self.prepared is None else self.prepared
        return self.part(self.patch, t, state, args).astype(state.dtype)

    def project(self, rate: OnRows) -> Coordinates:
        return self.sample.project(rate)

    def fine_scales(self, rate: OnRows, projected: Coordinates) -> OnStencil:
        return self.sample.fine_scales(rate, projected)

    def on_rows(self, state: OnStencil) -> OnRows:
        return self.part.on_rows(self.patch, state)

    def weigh(self, residual: OnRows) -> OnRows:
        return self.sample.weigh(residual)


def _warn_once(raised: list[Any], count: int) -> None:
    """The patches tend to fail alike, so their sampling warnings become one."""
    sampling = [message for message, kind in raised if kind is SamplingWarning]
    if sampling:
        warn(f"In {len(sampling)} of {count} local bases: {sampling[0]}", SamplingWarning)
    for message, kind in dict.fromkeys(raised):
        if kind is not SamplingWarning:
            warn(message, kind)


def _padded(arrays: list[Any]) -> Array:
    """Stacked, with zeros at the end of each axis, where the repeated rows are."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return jax.device_put(stacked)


def _cut(bases: PatchBases, stencils: Table) -> tuple[Array, Array]:
    """Each patch's modes and centre on its stencil."""
    modes = np.take_along_axis(np.asarray(bases.modes), stencils[:, None], axis=-1)
    centers = np.take_along_axis(np.asarray(bases.centers), stencils, axis=-1)
    return jax.device_put((modes, centers))
