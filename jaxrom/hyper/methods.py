"""Each hyper-reduction method: its rows, and the matrices that a `Sample` needs on them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Inexact

from jaxrom.basis import Basis
from jaxrom.basis.weights import to_host
from jaxrom.core.solution import Solution
from jaxrom.hyper import training
from jaxrom.hyper.ecsw import cell_weights
from jaxrom.hyper.gappy import Fit, Pool, choose_rank
from jaxrom.hyper.selection import Columns, Rows, grow, oversample
from jaxrom.projection import APG, LSPG
from jaxrom.projection.model import AbstractReducedModel

_MEMORY = 2**27  # Training vectors hold about this many numbers at most: 1 GB.


@dataclasses.dataclass(frozen=True)
class Request:
    """`hyperreduce`'s arguments, checked."""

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

    def select(self, modes: Columns) -> Rows:
        if self.rows is not None:
            return self.rows
        rows = grow(self.selection(modes), self.cells)
        count = max(math.ceil(self.oversampling * modes.shape[1]), self.rom.basis.rank)
        # Whole cells oversample by themselves, so rows are added no faster than cells need.
        cell = len(self.cells) / (self.cells.max() + 1)
        while (missing := min(count, len(modes)) - len(rows)) > 0:
            rows = grow(oversample(modes, rows, len(rows) + math.ceil(missing / cell)), self.cells)
        return rows

    def collect(self, function: Callable, size: int, transform: Callable) -> training.Training:
        """Training vectors of `size` numbers each: some for every mode, as memory allows."""
        wanted = max(6 * self.rom.basis.rank, self.rank or 0)
        most = min(max(wanted, 500), max(_MEMORY // size, 40))
        if function is training.rates:
            items: Any = training.points(self.rom, self.runs, most)
        else:
            assert isinstance(self.rom, LSPG)
            items = training.visits(self.rom, self.runs, most, self.dt, self.scheme)
        count = min(max(len(items), wanted), most)
        return training.collect(function, self.rom, items, count, transform)


class Design(NamedTuple):
    rows: Rows
    condition: float
    # `Sample`'s fields. `fine_modes` is on the whole state, as the stencil is not known yet.
    matrices: dict[str, np.ndarray]


def gappy(request: Request) -> Design:
    """V⁺R ≈ V⁺U c and Π′R ≈ Π′U c, where c = (PᵀU)⁺PᵀR. The fit is in the norm of M's diagonal."""
    basis = request.rom.basis
    scale, duals = _root_weights(basis), _flat(basis, basis.dual_modes)
    fit = _fit(request, training.rates, scale, duals / scale)
    modes, coefficients = fit.modes / scale[:, None], fit.coefficients * scale[fit.rows]
    projected = duals @ modes
    matrices = {"projector": projected @ coefficients}
    if isinstance(request.rom, APG):
        fine_modes = modes.T - projected.T @ _flat(basis, basis.modes)
        matrices |= {"fit": coefficients, "fine_modes": fine_modes}
    return Design(fit.rows, fit.condition, matrices)


def collocation(request: Request) -> Design:
    """Minimise ‖PᵀA r‖, on rows that tell apart the modes of V and of the rates, as r has both."""
    weighting, frame = _least_squares_frame(request.rom)
    rows = request.rows
    if rows is None:
        fit = _fit(request, training.rates, weighting, frame.conj().T)
        rows = request.select(scipy.linalg.orth(np.hstack([frame, fit.modes])))
    return Design(rows, float(np.linalg.cond(frame[rows])), {"weighting": weighting[rows]})


def gnat(request: Request) -> Design:
    """Minimise ‖(PᵀU)⁺PᵀA r‖, where U is a basis for the parent's weighted residuals."""
    weighting, frame = _least_squares_frame(request.rom)
    fit = _fit(request, training.residuals, weighting, frame.conj().T)
    if fit.modes.shape[1] < frame.shape[1]:
        raise ValueError(
            f"GNAT has {fit.modes.shape[1]} residual modes for {frame.shape[1]} unknowns, and "
            "needs at least as many. Raise rank."
        )
    return Design(fit.rows, fit.condition, {"weighting": fit.coefficients * weighting[fit.rows]})


def ecsw(request: Request) -> Design:
    """Σₑ ξₑ V⁺ₑRₑ for Galerkin, and Σₑ ξₑ ‖(A r)ₑ‖² for LSPG."""
    rom, cells = request.rom, request.cells
    basis, sizes = rom.basis, np.bincount(cells)
    members = scipy.sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))

    def by_cell(shares: np.ndarray) -> np.ndarray:
        return np.stack([(members @ kind.T).T for kind in shares])

    size = 8 * basis.rank * len(sizes)  # The greedy search reads them many times, so take fewer.
    if isinstance(rom, LSPG):
        scale, frame = _least_squares_frame(rom)
        shares = request.collect(training.tested_residuals, size, by_cell)
    else:
        duals = _flat(basis, basis.dual_modes)
        frame = (_root_weights(basis) * _flat(basis, basis.modes)).T
        shares = request.collect(training.rates, size, lambda r: by_cell(duals * r[:, None]))
    weights = cell_weights(shares, sizes, request.tol)[cells]
    rows = np.flatnonzero(weights)
    roots = np.sqrt(weights[rows])
    condition = float(np.linalg.cond(roots[:, None] * frame[rows]))
    if isinstance(rom, LSPG):
        return Design(rows, condition, {"weighting": roots * scale[rows]})
    return Design(rows, condition, {"projector": duals[:, rows] * weights[rows]})


def _fit(request: Request, function: Callable, scale: np.ndarray, tests: np.ndarray) -> Fit:
    """U and its rows, for `scale` times the training vectors, of which `tests @ f` matters."""
    rank, most = request.rank, len(scale) if request.rows is None else len(request.rows)
    if request.rate_basis is not None:
        given = _flat(request.rate_basis, request.rate_basis.modes)[:rank]
        modes = scipy.linalg.orth((scale * given).T)
    else:
        pool = Pool(request.collect(function, 3 * len(scale), lambda vectors: scale * vectors))
        modes = pool.modes(rank or choose_rank(pool, tests, request.select, request.tol, most))
    if modes.shape[1] > most:
        raise ValueError(
            f"{most} rows cannot fit {modes.shape[1]} modes of the rates. Give more rows, or a "
            "smaller rank."
        )
    return Fit(modes, request.select(modes))


def _flat(basis: Basis, states: Any) -> Inexact[np.ndarray, "k n"]:
    flat = np.asarray(basis.layout.flatten(states))
    return flat.astype(np.result_type(flat, float))


def _root_weights(basis: Basis) -> np.ndarray:
    """The square root of M's diagonal."""
    diagonal = np.ones(basis.layout.size)
    for block, rows in zip(basis.blocks, basis.layout.block_rows(), strict=True):
        if (weights := to_host(block.weights)) is not None:
            diagonal[rows] = weights if weights.ndim == 1 else weights.diagonal().real
    return np.sqrt(diagonal)


def _least_squares_frame(rom: Any) -> tuple[np.ndarray, Columns]:
    """LSPG's diagonal A, and orthonormal columns that span A V."""
    given = [rom.weighting] if rom.weighting is not None else [b.weights for b in rom.basis.blocks]
    if any(weights is not None and weights.ndim == 2 for weights in given):
        raise ValueError(
            "Hyper-reduced LSPG weighs each row by itself, but this model's weighting is a matrix. "
            "Give LSPG a diagonal one, such as the square root of the lumped mass."
        )
    weighting = _root_weights(rom.basis) if rom.weighting is None else np.asarray(rom.weighting)
    return weighting, np.linalg.qr((weighting * _flat(rom.basis, rom.basis.modes)).T)[0]
