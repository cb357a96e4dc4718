"""What an evaluator is built from: `hyperreduce`'s arguments, and the steps that most share."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float, Inexact

from jaxrom.basis import Basis
from jaxrom.basis.weights import to_host
from jaxrom.core.scratch import work_array
from jaxrom.core.solution import Solution
from jaxrom.hyper import training
from jaxrom.hyper.fitting import GappyFit, GramPod, choose_rank
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.hyper.selection import Columns, Rows, grow, oversample, qdeim
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.solve import choose_scheme
from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.restriction import Restriction, restrict
from jaxrom.restriction.restrict import ByHand
from jaxrom.tracing.signature import with_varying_scalars

_MEMORY = 2**27  # Training vectors hold about this many numbers at most: 1 GB.

Transform = Callable[[np.ndarray], np.ndarray]
# Given the size of a vector and what to make of it: `Request.rates`, for one.
Source = Callable[[int, Transform], training.TrainingVectors]


@dataclasses.dataclass(frozen=True)
class Request:
    """`hyperreduce`'s arguments, checked. `rom` is the model on the whole mesh."""

    rom: AbstractReducedModel
    runs: list[Solution]
    cells: Rows
    rank: int | None
    tol: float
    selection: Callable[[Columns], Rows]
    oversampling: float
    rows: Rows | None
    rate_basis: Basis | None
    dt: Any
    scheme: Any
    by_hand: ByHand | None

    @classmethod
    def with_defaults(
        cls, rom: AbstractReducedModel, runs: list[Solution], tol: float
    ) -> "Request":
        cells = np.arange(rom.basis.layout.size)
        return cls(rom, runs, cells, None, tol, qdeim, 2.0, None, None, None, None, None)

    @functools.cached_property
    def reference(self) -> ReferenceSnapshot:
        """One snapshot, as `.t`, `.y` and `.args`, at which to trace and check."""
        reference = ReferenceSnapshot.of(self.runs)
        args = with_varying_scalars(self.rom.rhs, reference.y, [run.args for run in self.runs])
        return ReferenceSnapshot.copied(reference.t, reference.y, args)

    @functools.cached_property
    def basis(self) -> HostBasis:
        """The model's basis, as NumPy matrices."""
        return HostBasis(self.rom.basis)

    @property
    def modes(self) -> Inexact[np.ndarray, "k n"]:
        """Vᵀ, on the flattened state."""
        return self.basis.modes

    @property
    def duals(self) -> Inexact[np.ndarray, "k n"]:
        """V⁺, on the flattened state."""
        return self.basis.duals

    @functools.cached_property
    def root_weights(self) -> Float[np.ndarray, " n"]:
        """The square root of M's diagonal."""
        basis = self.rom.basis
        diagonal = np.ones(basis.layout.size)
        for block, rows in zip(basis.blocks, basis.layout.block_rows(), strict=True):
            if (weights := to_host(block.weights)) is not None:
                diagonal[rows] = weights if weights.ndim == 1 else weights.diagonal().real
        return np.sqrt(diagonal)

    def restrict(self, rows: Rows) -> Restriction:
        """The right-hand side on these rows."""
        require_enough(len(rows), self.rom.space.rank)
        reference = self.reference
        return restrict(
            self.rom.rhs,
            reference.y,
            rows,
            args=reference.args,
            t=reference.t,
            by_hand=self.by_hand,
        )

    def select(self, modes: Columns) -> Rows:
        """Rows that tell these columns apart, oversampled and grown to whole cells."""
        if self.rows is not None:
            return self.rows
        rows = grow(self.selection(modes), self.cells)
        count = max(math.ceil(self.oversampling * modes.shape[1]), self.rom.basis.rank)
        # Whole cells oversample by themselves, so rows are added no faster than cells need.
        cell = len(self.cells) / (self.cells.max() + 1)
        while (missing := min(count, len(modes)) - len(rows)) > 0:
            rows = grow(oversample(modes, rows, len(rows) + math.ceil(missing / cell)), self.cells)
        return rows

    def fit(self, source: Source, scale: np.ndarray, tests: np.ndarray) -> GappyFit:
        """U and its rows, for `scale` times the training vectors, of which `tests @ f` matters."""
        most = len(scale) if self.rows is None else len(self.rows)
        vectors = None
        if self.rate_basis is not None:
            given = HostBasis(self.rate_basis).modes[: self.rank]
            modes = scipy.linalg.orth((scale * given).T)
        else:
            vectors = source(3 * len(scale), lambda vectors: scale * vectors)
            pod = GramPod(vectors)
            modes = pod.modes(self.rank or choose_rank(pod, tests, self.select, self.tol, most))
        if modes.shape[1] > most:
            raise ValueError(
                f"{most} rows cannot fit {modes.shape[1]} modes of the rates. Give more rows, or a "
                "smaller rank."
            )
        return GappyFit(modes, self.select(modes), vectors)

    def rates(self, size: int, transform: Transform) -> training.TrainingVectors:
        """Rates and their tangents at the projected snapshots."""
        rates = functools.partial(training.rates, self.rom, self.basis)
        return self._collect(rates, self.rate_points(size), size, transform)

    def rate_points(self, size: int) -> list[training.ProjectedSnapshot]:
        """The snapshots that the `sources` of `rates` refer to."""
        return self.points(self._most(size))

    def residuals(
        self, size: int, transform: Transform, function: Callable = training.residuals
    ) -> training.TrainingVectors:
        """The residuals that a least-squares model meets on the whole mesh."""

        def residuals(steps: list[training.ParentStep], directions: np.ndarray) -> Iterator[Any]:
            return (function(self.rom, *pair) for pair in zip(steps, directions, strict=True))

        return self._collect(residuals, self.parent_steps(self._most(size)), size, transform)

    def vector_count(self, sources: int, size: int) -> int:
        """How many training vectors of this size are made from so many snapshots or steps."""
        return min(max(sources, self._wanted), self._most(size))

    def points(self, most: int) -> list[training.ProjectedSnapshot]:
        """At most that many projected snapshots."""
        return training.points(self.rom, self.runs, most)

    def parent_steps(self, most: int) -> list[training.ParentStep]:
        """At most that many steps of the model's own solutions of the training problems."""
        if self.dt is None:
            raise ValueError(
                "This method learns from the residuals of an LSPG run, which depend on its step. "
                "Pass dt=, and scheme= unless it is CrankNicolson()."
            )
        scheme: Any = choose_scheme(self.rom, self.scheme)
        dt = float(read_step(self.dt))
        return training.parent_steps(self.rom, self.runs, most, dt, scheme)

    def visits(self, most: int) -> list[training.ParentStep]:
        """The released name of `parent_steps`."""
        return self.parent_steps(most)

    @property
    def witness(self) -> ReferenceSnapshot:
        """The released name of `reference`."""
        return self.reference

    def _collect(
        self, function: Callable, items: list[Any], size: int, transform: Transform
    ) -> training.TrainingVectors:
        count = self.vector_count(len(items), size)
        return training.collect(function, items, count, transform, self._allocate)

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return work_array(shape, dtype)

    @property
    def _wanted(self) -> int:
        """Some training vectors for every mode."""
        return max(6 * self.rom.basis.rank, self.rank or 0)

    def _most(self, size: int) -> int:
        return min(max(self._wanted, 500), max(_MEMORY // size, 40))


def require_enough(rows: int, modes: int) -> None:
    if rows < modes:
        raise ValueError(
            f"{rows} distinct rows cannot determine {modes} modes. Sample at least {modes}."
        )
