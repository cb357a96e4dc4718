"""A request for each flat patch of a space: a plain model on its basis, and the data near it."""

import dataclasses
import functools
import math
import sys
import threading
from typing import Any

import numpy as np

from jaxrom.core.inputs import as_args, as_state
from jaxrom.core.kinds import every_field
from jaxrom.core.scratch import work_array
from jaxrom.core.solution import spread
from jaxrom.core.trees import with_fields
from jaxrom.hyper.request import Request, require_enough
from jaxrom.hyper.selection import Columns, Rows, grow
from jaxrom.hyper.training import ParentStep, ProjectedSnapshot
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.restriction import Restriction
from jaxrom.restriction.restrict import unchecked_restriction
from jaxrom.spaces.patches import PatchBases, origins_and_frames

# Of the parent model's steps, for each patch.
_PARENT_STEPS = 100
_CANDIDATES_PER_ROW = 12


class PatchData:
    """The snapshots and the parent model's steps, found once and shared out among the patches."""

    def __init__(self, request: Request, bases: PatchBases) -> None:
        self.request, self.space, self._bases = request, request.rom.space, bases
        self.origins, self.frames = map(np.asarray, origins_and_frames(self.space))
        self.reference = request.reference
        self.points = self._shared_out(request.points(sys.maxsize), "snapshot of the data")
        self._latest = threading.local()

    def request_for(self, patch: int) -> "PatchRequest":
        rom: Any = with_fields(self.request.rom, basis=self._bases[patch], within=None)
        return PatchRequest(**every_field(self.request) | {"rom": rom}, data=self, patch=patch)

    @functools.cached_property
    def parent_steps(self) -> list[list[ParentStep]]:
        parent_steps = self.request.parent_steps(_PARENT_STEPS * self.space.flat_patches)
        return self._shared_out(parent_steps, "step of the model on the data's runs")

    def located(self, z: Any, patch: int) -> np.ndarray:
        return self.frames[patch].conj() @ (z - self.origins[patch])

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype, patch: int) -> np.ndarray:
        """A patch's first vectors overwrite the last patch's, since fresh memory is slow to map."""
        buffer, owner = getattr(self._latest, "buffer", (np.empty(0), -1))
        if patch == owner:
            return work_array(shape, dtype)
        if buffer.size < math.prod(shape) or buffer.dtype != dtype:
            buffer = work_array([math.prod(shape)], dtype)
        self._latest.buffer = buffer, patch
        return buffer[: math.prod(shape)].reshape(shape)

    def _shared_out(self, items: list[Any], noun: str) -> list[list[Any]]:
        groups = self.space.neighbourhoods(np.array([item.a for item in items]))
        if empty := [patch for patch, members in enumerate(groups) if len(members) == 0]:
            raise ValueError(
                f"No {noun} comes near local basis {empty[0]}, so it cannot be sampled. Give "
                "hyperreduce the runs that the space was made from, or lower the space's count."
            )
        return [[items[index] for index in members] for members in groups]


@dataclasses.dataclass(frozen=True)
class PatchRequest(Request):
    """`rom` is the model on one patch's basis."""

    data: PatchData
    patch: int

    @property
    def reference(self) -> ReferenceSnapshot:  # type: ignore[override]
        return self.data.reference

    def restrict(self, rows: Rows) -> Restriction:
        """It is never run: the patches' rows are restricted together, and checked then."""
        require_enough(len(rows), self.rom.space.rank)
        y, args = as_state(self.reference.y, "y"), as_args(self.reference.args)
        return unchecked_restriction(self.rom.rhs, y, rows, args, self.by_hand)

    def select(self, modes: Columns) -> Rows:
        """Among a few thousand rows, drawn by how much of the modes they hold.

        Pivoting on all the rows of a large mesh, for every patch, takes longer than all the rest.
        """
        count = math.ceil(
            _CANDIDATES_PER_ROW * self.oversampling * max(modes.shape[1], self.rom.basis.rank)
        )
        if self.rows is not None or len(modes) <= 2 * count:
            return super().select(modes)
        draws = np.random.default_rng(0).exponential(size=len(modes))
        drawn = np.argsort(-np.einsum("ij,ij->i", modes, modes.conj()).real / draws)[:count]
        candidates = grow(drawn, self.cells)
        cells = np.unique(self.cells[candidates], return_inverse=True)[1]
        return candidates[Request.select(dataclasses.replace(self, cells=cells), modes[candidates])]

    def points(self, most: int) -> list[ProjectedSnapshot]:
        near = spread(self.data.points[self.patch], most)
        return [point._replace(a=self._located(point.a)) for point in near]

    def parent_steps(self, most: int) -> list[ParentStep]:
        def on_patch(parent: ParentStep) -> ParentStep:
            step = parent.step._replace(history=tuple(map(self._located, parent.step.history)))
            return parent._replace(a=self._located(parent.a), step=step)

        return list(map(on_patch, spread(self.data.parent_steps[self.patch], most)))

    def _located(self, z: Any) -> np.ndarray:
        return self.data.located(z, self.patch)

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return self.data.allocate(shape, dtype, self.patch)

    @property
    def _wanted(self) -> int:
        return max(4 * self.rom.basis.rank, self.rank or 0)

    def _most(self, size: int) -> int:
        """A patch's few modes need few training vectors, and there are many patches to fit."""
        return min(super()._most(size), max(self._wanted, 100))
