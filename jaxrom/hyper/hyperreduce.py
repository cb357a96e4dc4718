"""`hyperreduce`: a reduced model whose cost does not grow with N."""

from typing import Any, Literal, TypeVar

import numpy as np

from jaxrom.basis import Basis
from jaxrom.core.chunks import lies_in_files
from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.core.kinds import is_built_in, kinds_of
from jaxrom.core.scratch import sparing_memory
from jaxrom.core.solution import Data, as_runs, with_inputs_alike
from jaxrom.core.trees import with_fields
from jaxrom.hyper.folded_mass import folded_mass
from jaxrom.hyper.patched import PatchedSample
from jaxrom.hyper.request import Request, require_enough
from jaxrom.hyper.sampled_fields import bases_of_sampled_fields
from jaxrom.hyper.selection import deim, qdeim, read_cells
from jaxrom.integrate.solve import Scheme
from jaxrom.projection import AbstractReducedModel, Service
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.projection.model import require_reduced
from jaxrom.restriction.restrict import ByHand, read_indices
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.stale import cached_traces

Model = TypeVar("Model", bound=AbstractReducedModel)

_WHAT_FOR = {
    Service.PROJECTION: "the projection of R",
    Service.FINE_SCALES: "the fine scales of R on the whole stencil, not only R on the rows",
    Service.FINE_MODES: "the projection of R on its fine modes",
    Service.RESIDUAL: "the residual of a step",
}


@interruptible
@cached_traces()
def hyperreduce(
    rom: Model,
    data: Data,
    *,
    method: str | type[AbstractEvaluator] | None = None,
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

    By default V⁺R ≈ V⁺U (PᵀU)⁺ PᵀR, where U is a POD basis of the rates and P picks the rows. The
    result's `.sample` reports its rows, stencil and condition number.

    ```python
    fast = jaxrom.hyperreduce(rom, runs)
    small = jaxrom.solve(fast, basis.encode(y0), ts, dt=dt, args=mu)
    ```

    Args:
        rom: A Galerkin, APG or LSPG model.
        data: One or more full solutions, each with its own `args`.
        method: "gappy" (the default) or "regression", which needs fewer rows, for Galerkin and
            APG; "collocation" (the default) or "gnat" for LSPG; "ecsw" for Galerkin and LSPG. For
            all three, "folded" keeps the linear terms exact, however far they reach, and "tensor"
            is exact for a polynomial. Or the name or class of your own evaluator.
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
    require_reduced(rom)
    evaluator = choose_evaluator(type(rom), method, rom.services)
    runs = with_inputs_alike(as_runs(data))
    if rom.space.flat_patches:
        _require_patchwise(evaluator, type(rom))
    if rom.has_mass and rom.least_squares and not evaluator.evaluates_rows:
        raise ValueError(
            f"{evaluator.method} cannot serve LSPG with a mass matrix, which needs rows of the "
            'residual. Use method="collocation" or "gnat", or Galerkin.'
        )
    rom, layout = rom.with_sample(None), rom.basis.layout
    one_of(selection, ("qdeim", "deim"), "selection")
    if not 0 < tol < 1:
        raise ValueError(f"tol must be a fraction between 0 and 1, such as 1e-3, not {tol}.")
    if not 1 <= oversampling < np.inf:
        raise ValueError(f"oversampling must be at least 1, such as 2, not {oversampling}.")
    if rate_basis is not None and (
        not isinstance(rate_basis, Basis) or rate_basis.layout.shapes != layout.shapes
    ):
        raise ValueError(f"rate_basis must be a Basis for states of shape {layout}.")
    if rows is not None:
        rows = np.unique(read_indices(rows, layout.size, "rows"))
        require_enough(len(rows), rom.space.rank)

    request = Request(
        rom=rom,
        runs=runs,
        cells=read_cells(cells, layout),
        rank=None if rank is None else positive_integer(rank, "rank"),
        tol=tol,
        selection=qdeim if selection == "qdeim" else deim,
        oversampling=oversampling,
        rows=rows,
        rate_basis=rate_basis,
        dt=dt,
        scheme=scheme,
        by_hand=by_hand,
    )
    with sparing_memory(lies_in_files([run.ys for run in runs])):
        if rom.space.flat_patches:
            sample: AbstractEvaluator = PatchedSample.of(evaluator, request)
        else:
            sample = evaluator.build(request)
    rom = rom.with_sample(sample).with_reference(request.reference.building_from(rom.rhs))
    if rom.reduced_mass is not None and not rom.least_squares:
        rom = with_fields(rom, reduced_mass=folded_mass(rom.reduced_mass, request))
    return with_fields(rom, field_bases=bases_of_sampled_fields(rom, runs))


def methods_for(projection: type[AbstractReducedModel], needs: Service | None = None) -> list[str]:
    """The names of the methods that can serve a projection, its default first."""
    able = [kind.method for kind in _evaluators() if (needs or projection.needs) in kind.provides]
    return sorted(dict.fromkeys(able), key=lambda name: name != projection.default_method)


def choose_evaluator(
    projection: type[AbstractReducedModel], method: Any, needs: Service | None = None
) -> type[AbstractEvaluator]:
    """The one place where a projection and an evaluator that do not suit each other are refused."""
    method = projection.default_method if method is None else method
    needs = needs or projection.needs
    if isinstance(method, type) and issubclass(method, AbstractEvaluator):
        named, method = [method], method.method
    else:
        named = [kind for kind in _evaluators() if kind.method == method]
        # A user's kind that takes one of our names is reached by its class alone.
        named = list(filter(is_built_in, named)) or named[::-1]
    if able := [kind for kind in named if needs in kind.provides]:
        return min(able, key=lambda kind: len(kind.provides))
    name, allowed = projection.__name__, ", ".join(map(repr, methods_for(projection, needs)))
    remedy = f"For {name}, method must be one of {allowed}, not {method!r}."
    if not named:
        raise ValueError(remedy)
    lacking = [need for need in needs if all(need not in k.provides for k in named)]
    reason = _WHAT_FOR[(lacking or list(needs))[-1]]
    raise ValueError(f"{method} cannot serve {name}, which needs {reason}. {remedy}")


def _require_patchwise(
    evaluator: type[AbstractEvaluator], projection: type[AbstractReducedModel]
) -> None:
    if evaluator.patchwise:
        return
    able = [m for m in methods_for(projection) if choose_evaluator(projection, m).patchwise]
    raise ValueError(
        f"{evaluator.method} cannot serve local bases, which need a small sample for each. For "
        f"{projection.__name__} in this space, method must be one of {', '.join(map(repr, able))}."
    )


def _evaluators() -> list[type[AbstractEvaluator]]:
    """The kinds that have a name of their own, and so can be asked for."""
    kinds = kinds_of(AbstractEvaluator)  # type: ignore[type-abstract]
    return [kind for kind in kinds if isinstance(getattr(kind, "method", None), str)]
