"""`hyperreduce`: a reduced model whose cost does not grow with N."""

from typing import Any, Literal, TypeVar

import equinox as eqx
import numpy as np

from jaxrom.basis import Basis
from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.core.solution import Data, as_runs
from jaxrom.hyper import methods
from jaxrom.hyper.sample import make_sample
from jaxrom.hyper.selection import deim, qdeim, read_cells
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.solve import Scheme, choose_scheme
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.projection.witness import Witness
from jaxrom.restriction import restrict
from jaxrom.restriction.restrict import ByHand, read_indices
from jaxrom.runtime.compile import under_transformation

Model = TypeVar("Model", Galerkin, APG, LSPG)
Method = Literal["gappy", "collocation", "gnat", "ecsw"]

# The first of each is the default.
METHODS: dict[type, tuple[Method, ...]] = {
    Galerkin: ("gappy", "ecsw"),
    APG: ("gappy",),
    LSPG: ("collocation", "gnat", "ecsw"),
}


def hyperreduce(
    rom: Model,
    data: Data,
    *,
    method: Method | None = None,
    cells: Any = None,
    tol: float = 1e-3,
    rank: int | None = None,
    selection: Literal["qdeim", "deim"] = "qdeim",
    oversampling: float = 2.0,
    rows: Any = None,
    rate_basis: Basis | None = None,
    dt: float | None = None,
    scheme: Scheme | None = None,
    by_hand: ByHand | None = None,
) -> Model:
    """The same model, with its right-hand side evaluated on a few rows only.

    The result's `.sample` reports its rows, stencil and condition number.

    Args:
        rom: A Galerkin, APG or LSPG model.
        data: One or more full solutions, each with its own `args`.
        method: "gappy" (the default) for Galerkin and APG; "collocation" (the default) or "gnat"
            for LSPG; "ecsw" for Galerkin and LSPG.
        cells: Each entry's cell, as integers that broadcast to the state. Rows grow to whole cells.
        tol: The relative mismatch allowed in the projected rates. It sets how much is sampled.
        rank: In place of `tol`, the number r of modes in U, the basis of the rates or residuals.
        selection: How the first r rows are picked from U.
        oversampling: Rows are then added until there are this many times r.
        rows: Your own rows, as indices into the flattened state, in place of a selection.
        rate_basis: Your own U, in place of the POD of the training rates or residuals.
        dt: The step of the parent LSPG model, which "gnat" and "ecsw" run to meet its residuals.
        scheme: That run's scheme; `CrankNicolson()` by default.
        by_hand: Your own restriction: see `restrict`.
    """
    if under_transformation():
        raise TypeError("hyperreduce inspects values, so call it outside jit, vmap and grad.")
    method, runs = _choose_method(rom, method), as_runs(data)
    rom, layout = with_sample(rom, None), rom.basis.layout
    one_of(selection, ("qdeim", "deim"), "selection")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be a fraction between 0 and 1, such as 1e-3, not {tol}.")
    if not 1 <= oversampling < np.inf:
        raise ValueError(f"oversampling must be at least 1, such as 2, not {oversampling}.")
    if method == "ecsw" and not (rank is None and rows is None and rate_basis is None):
        raise ValueError("ECSW picks its own cells, by tol. Drop rank, rows and rate_basis.")
    if rate_basis is not None and (
        not isinstance(rate_basis, Basis) or rate_basis.layout.shapes != layout.shapes
    ):
        raise ValueError(f"rate_basis must be a Basis for states of shape {layout}.")
    if isinstance(rom, LSPG) and method != "collocation" and rate_basis is None:
        if dt is None:
            raise ValueError(
                f"{method} learns from the residuals of an LSPG run, which depend on its step. "
                "Pass dt=, and scheme= unless it is CrankNicolson()."
            )
        dt, scheme = float(read_step(dt)), choose_scheme(rom, scheme)
    if rows is not None:
        rows = np.unique(read_indices(rows, layout.size, "rows"))
        _require_enough(len(rows), rom.basis.rank)

    request = methods.Request(
        rom,
        runs,
        read_cells(cells, layout),
        None if rank is None else positive_integer(rank, "rank"),
        tol,
        qdeim if selection == "qdeim" else deim,
        oversampling,
        rows,
        rate_basis,
        dt,
        scheme,
    )
    rows, condition, matrices = getattr(methods, method)(request)
    _require_enough(len(rows), rom.basis.rank)
    seen = Witness.of(runs)
    part = restrict(rom.rhs, seen.y, rows, args=seen.args, t=seen.t, by_hand=by_hand)
    if "fine_modes" in matrices:
        matrices["fine_modes"] = matrices["fine_modes"][:, part.stencil]
    return with_sample(rom, make_sample(rom.basis, part, method, condition, **matrices)).seen(seen)


def with_sample(rom: Model, sample: Any) -> Model:
    if rom.sample is None and sample is None:
        return rom
    return eqx.tree_at(lambda rom: rom.sample, rom, sample, is_leaf=lambda node: node is None)


def _choose_method(rom: Any, method: Any) -> Method:
    if type(rom) not in METHODS:
        raise TypeError(f"rom must be a Galerkin, APG or LSPG model, not {type(rom).__name__}.")
    allowed = METHODS[type(rom)]
    if isinstance(rom, APG) and method in ("collocation", "ecsw"):
        raise ValueError(
            f"{method} cannot serve APG, which needs the fine scales of R on the whole stencil, "
            'not only R on the sampled rows. Use method="gappy", which rebuilds them.'
        )
    method = allowed[0] if method is None else method
    one_of(method, allowed, f"For {type(rom).__name__}, method")
    return method


def _require_enough(rows: int, modes: int) -> None:
    if rows < modes:
        raise ValueError(
            f"{rows} distinct rows cannot determine {modes} modes. Sample at least {modes}."
        )
