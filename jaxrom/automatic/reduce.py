"""`reduce`: from a right-hand side and data to a validated, fast model."""

import numbers
import time
import warnings
from typing import Any

from jaxrom.automatic.candidates import Choices
from jaxrom.automatic.greedy import Greedy
from jaxrom.automatic.recipe import Recipe
from jaxrom.automatic.result import Reduction
from jaxrom.core.inputs import positive_integer
from jaxrom.core.solution import Data, as_runs
from jaxrom.core.types import RightHandSide
from jaxrom.core.warnings import RankWarning, SamplingWarning, ToleranceWarning, warn
from jaxrom.integrate import AbstractScheme
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.solve import Scheme
from jaxrom.problems.problem import Problem
from jaxrom.projection import APG, AbstractReducedModel
from jaxrom.runtime.stale import cached_traces


@cached_traces()
def reduce(
    rhs: RightHandSide | Problem,
    data: Data | None = None,
    tol: float = 1e-2,
    *,
    weights: Any = None,
    cells: Any = None,
    projection: type | None = None,
    rank: int | None = None,
    rows: Any = None,
    tau: Any = None,
    dt: float | None = None,
    scheme: AbstractScheme | None = None,
    full_dt: float | None = None,
    full_scheme: Scheme | None = None,
    progress: bool = True,
    budget: float | None = None,
    variable_axis: int | str | None = None,
) -> Reduction:
    """A cheap hyper-reduced model whose fluctuation error ‖ũ − u‖ / ‖u − ū‖ is at most `tol`.

    That must hold for every variable, in every run. Models are tried in order of cost, and a fifth
    of the trajectories, or of the times if there is one trajectory, is kept out of their fit. If
    none meets `tol`, there is a warning, and the result holds the most accurate with `.ok` false
    and the `.cause`.

    Given a `Problem` and no data, it chooses the runs too. It starts from four of `train_args`,
    runs the full model where the estimated error is worst, and fits again if that run shows the
    model to miss `tol`. The runs go through `cached_solve`, so a kill loses none that had ended.

    ```python
    best = jaxrom.reduce(rhs, runs, tol=1e-2)
    best = jaxrom.reduce(problem, tol=1e-2)     # best.runs holds the full runs that it made
    ```

    Args:
        rhs: The full model, or a `Problem`, which also gives the defaults of `weights`, `cells`,
            `full_dt` and `full_scheme`.
        data: Full solutions, each with its own `args`. Give at least three if you can.
        tol: The fluctuation error allowed.
        weights: The inner product's weights: see `pod`. By default all variables count alike.
        cells: Each entry's cell: see `hyperreduce`.
        projection: Fixes the kind of model: `Galerkin`, `APG` or `LSPG`.
        rank: Fixes K.
        rows: Fixes the sampled rows, as indices into the flattened state.
        tau: Fixes τ, and so makes the model APG.
        dt: Fixes the reduced model's step.
        scheme: Fixes its scheme, which is otherwise `RK4()`, or `Rosenbrock` if it is stiff.
        full_dt: The full model's step, for the speed-up. The default is that of the data if
            `solve` made it, and otherwise the stable step of SSP-RK3.
        full_scheme: The full model's scheme, likewise.
        progress: Show a progress bar.
        budget: About how many seconds to take, full runs included. One model is always built. With
            no budget, it looks for a faster model for under a minute, and for a first good one
            while the error falls.
        variable_axis: The axis of the state that lists its variables, or "leaf" if each leaf is
            one. The default is a leaf's first axis, or else its last, if that has at most 16
            entries and the leaf at least 16 times as many.
    """
    started = time.perf_counter()
    _check_data(rhs, data)
    _check_numbers(tol, budget)
    problem = None
    if isinstance(rhs, Problem):
        problem, rhs = rhs, rhs.rhs
        weights = problem.weights if weights is None else weights
        cells = problem.cells if cells is None else cells
        full_dt = problem.dt if full_dt is None else full_dt
        full_scheme = full_scheme or problem.scheme
    dt, full_dt = (None if step is None else float(read_step(step)) for step in (dt, full_dt))
    rank = None if rank is None else positive_integer(rank, "rank")
    choices = Choices(cells, _read_projection(projection, tau), rank, rows, tau, dt, scheme)
    if scheme is not None and not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be one of jaxrom's, such as RK4(), not {scheme!r:.60}.")

    with progress_bar("reducing", progress) as bar, warnings.catch_warnings():
        # These are about ranks and fits that the user did not choose.
        warnings.simplefilter("ignore", RankWarning)
        warnings.simplefilter("ignore", SamplingWarning)

        def show(note: str) -> None:
            bar(min((time.perf_counter() - started) / (budget or 60), 0.95), note)

        recipe = Recipe(
            rhs, float(tol), choices, weights, variable_axis, full_dt, full_scheme, show
        )
        if data is not None:
            result = recipe.reduce(recipe.gather(as_runs(data)), started, budget)
        else:
            assert problem is not None
            result = Greedy(problem, recipe, budget).run()
        bar(1.0, f"error {result.error:.2g}")
    if not result.ok:
        error = max(result.error, result.training_error)
        warn(
            f"{result.verdict} The best model found has an error of {error:.2g}.", ToleranceWarning
        )
    return result


def _check_data(rhs: Any, data: Any) -> None:
    if not isinstance(rhs, Problem) and data is None:
        raise TypeError(
            "reduce needs full runs: reduce(rhs, runs). To have it make them, pass a "
            "jaxrom.Problem(rhs, y0, ts, dt, train_args=...) in place of rhs."
        )
    if isinstance(rhs, Problem) and isinstance(data, numbers.Real):
        raise TypeError(f"With a Problem, give tol by keyword: reduce(problem, tol={data!r}).")


def _check_numbers(tol: Any, budget: Any) -> None:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol must be a fraction between 0 and 1, such as 1e-2, not {tol!r}.")
    is_number = isinstance(budget, numbers.Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and budget > 0):
        raise ValueError(
            f"budget must be a positive number of seconds, such as 60, not {budget!r}."
        )


def _read_projection(projection: Any, tau: Any) -> type[AbstractReducedModel] | None:
    is_kind = isinstance(projection, type) and issubclass(projection, AbstractReducedModel)
    if projection is not None and not is_kind:
        raise ValueError(
            "projection must be one of Galerkin, APG, LSPG or your own kind, with no brackets, "
            f"not {projection!r:.60}."
        )
    if tau is not None and projection is not None and not projection.has_tau():
        raise ValueError(f"tau is APG's memory length, and {projection.__name__} has none.")
    return projection if tau is None else projection or APG
