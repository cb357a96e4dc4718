"""`reduce`: from a full model, its runs or both to a validated, fast model."""

import logging
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jaxrom.automatic.budget import Budget
from jaxrom.automatic.data import training_data
from jaxrom.automatic.full_model import state_at
from jaxrom.automatic.greedy import Greedy
from jaxrom.automatic.outputs import read_outputs
from jaxrom.automatic.pipeline import Pipeline
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.steady_search import SteadySearch
from jaxrom.automatic.task import Choices, SpaceMaker, Task
from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.core.solution import Data, Solution, as_runs
from jaxrom.core.types import RightHandSide
from jaxrom.core.warnings import RankWarning, SamplingWarning, ToleranceWarning, collected, warn
from jaxrom.dynamics import as_full_model, as_rhs
from jaxrom.hyper import AbstractEvaluator
from jaxrom.hyper.hyperreduce import choose_evaluator
from jaxrom.integrate import AbstractScheme
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.solve import Scheme
from jaxrom.learning import LearnedModel
from jaxrom.problems.problem import Problem, SteadyProblem
from jaxrom.projection import APG, AbstractReducedModel, Galerkin
from jaxrom.runtime.devices import within_this_process
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.jobs import sharing_jobs
from jaxrom.runtime.stale import cached_traces

_LOGGER = logging.getLogger("jaxrom")


@cached_traces()
@interruptible
@within_this_process()
def reduce(
    rhs: RightHandSide | Problem | SteadyProblem | None,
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
    evaluators: Sequence[str | type[AbstractEvaluator]] = (),
    spaces: Sequence[SpaceMaker] = (),
    outputs: Mapping[str, RightHandSide] | None = None,
    judge: Literal["state", "outputs"] = "state",
) -> Any:
    """A cheap reduced model whose fluctuation error ‖ũ − u‖ / ‖u − ū‖ is at most `tol`.

    That must hold for every variable, in every run. A fifth of the trajectories, or of the times
    if there is one trajectory, is held out while models are tried. The one with the fewest
    operations that meets `tol` is then fitted again to all the data. If none meets it, there is a
    warning, and the result holds the most accurate with `.ok` false and the `.cause`.

    A function is projected and hyper-reduced. From a `Stepper`, from data alone, or from a function
    that neither folds nor restricts, a model is learned first: see `learn`.

    Given a `Problem` and no data, it chooses the runs too. It starts from four of `train_args`, or
    of points between its `bounds`. It runs the full model where the estimated error is worst, and
    fits again if that run shows the model to miss `tol`. The runs go through `cached_solve`, so a
    kill loses none that had ended. They are shared among the devices of all processes, each of
    which must make the call.

    The result is a `Reduction`, or for a `SteadyProblem` a `SteadyReduction`.

    ```python
    best = jaxrom.reduce(rhs, runs, tol=1e-2)
    best = jaxrom.reduce(None, runs, tol=2e-2)  # from data alone
    best = jaxrom.reduce(problem, tol=1e-2)     # best.runs holds the full runs that it made
    ```

    Args:
        rhs: A function, a `Stepper`, a `DAE` or None. Or a `Problem`, which also sets defaults for
            `weights`, `cells`, `outputs`, `full_dt` and `full_scheme`.
        data: Full solutions, each with its own `args`. Give at least three if you can.
        tol: The fluctuation error allowed.
        weights: The inner product's weights: see `pod`. By default all variables count alike.
        cells: Each entry's cell: see `hyperreduce`.
        projection: Fixes the kind of model: `Galerkin`, `APG`, `LSPG` or `learning.LearnedModel`.
        rank: Fixes K.
        rows: Fixes the sampled rows, as indices into the flattened state.
        tau: Fixes τ, and so makes the model APG.
        dt: Fixes the reduced model's step.
        scheme: Fixes its scheme, which is otherwise `RK4()`, or `Rosenbrock` if it is stiff.
        full_dt: The full model's step, for the speed-up. The default is that of the data if
            `solve` made it, and otherwise the stable step of SSP-RK3.
        full_scheme: The full model's scheme, likewise.
        progress: Show a progress bar.
        budget: About how many seconds to take, full runs included. It returns within 1.5 times
            that plus 5, but the first full runs and one cheap model are always made. With no
            budget, the model does not depend on the machine's speed or load.
        variable_axis: The axis of the state that lists its variables, or "leaf" if each leaf is
            one. The default is a leaf's first axis, or else its last, if that has at most 16
            entries and the leaf at least 16 times as many.
        evaluators: More evaluators to try, by name or class. One is chosen if it is the cheapest.
        spaces: More spaces to try, likewise. Each is a function `space(basis, runs)` that makes one
            inside the basis that it is given.
        outputs: Named functions `output(t, y, args)`, such as sensors, for `best.outputs`.
        judge: What `tol` is for. With "outputs" the model is only as large as they ask. With
            "state" their errors are only reported.
    """
    _check_data(rhs, data)
    _check_numbers(tol, budget)
    time_budget, problem = Budget(budget or math.inf), None
    if isinstance(rhs, SteadyProblem):
        timed = {"data": data, "tau": tau, "dt": dt, "scheme": scheme, "spaces": spaces or None}
        _require_steady(timed | {"full_dt": full_dt, "full_scheme": full_scheme}, projection)
    if isinstance(rhs, Problem | SteadyProblem):
        problem, rhs = rhs, rhs.rhs
        weights = problem.weights if weights is None else weights
        cells = problem.cells if cells is None else cells
        outputs = problem.outputs if outputs is None else outputs
    if isinstance(problem, Problem):
        full_dt = problem.dt if full_dt is None else full_dt
        full_scheme = full_scheme or problem.scheme
    one_of(judge, ("state", "outputs"), "judge")
    outputs = read_outputs({} if outputs is None else outputs, judge)
    rhs = None if rhs is None else as_rhs(rhs)
    dt, full_dt = (None if step is None else float(read_step(step)) for step in (dt, full_dt))
    rank = None if rank is None else positive_integer(rank, "rank")
    if scheme is not None and not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be one of jaxrom's, such as RK4(), not {scheme!r:.60}.")
    projection = _read_projection(projection, tau)
    offered = _read_offers(evaluators, spaces, projection or Galerkin)
    choices = Choices(cells, projection, rank, rows, tau, dt, scheme, *offered)
    runs = None if data is None else as_runs(data)
    traceable = _is_traceable(rhs, problem, runs)
    if not traceable and (names := choices.of_projections):
        given = "there is no full model" if rhs is None else "JAX cannot trace this step"
        raise ValueError(
            f"{names[0]}= is for a projection of the full model, and {given}. Leave it out, and a "
            "model will be learned."
        )

    with progress_bar("reducing", progress) as bar, collected() as warnings:

        def show(note: str) -> None:
            _LOGGER.info(note)
            bar(min(time_budget.elapsed / (budget or 60), 0.95), note)

        policy = Policy(float(tol))
        task = Task(
            rhs, policy, choices, weights, variable_axis, full_dt, full_scheme, show, traceable
        )._replace(outputs=outputs, judges_outputs=judge == "outputs")
        if runs is not None:
            training = training_data(task, runs, budget=time_budget)
            result: Any = Pipeline(task, training, time_budget).run()
        elif isinstance(problem, SteadyProblem):
            with sharing_jobs():
                result = SteadySearch(problem, task, time_budget).run()
        else:
            assert problem is not None
            with sharing_jobs():
                result = Greedy(problem, task, time_budget).run()
        bar(1.0, f"error {result.error:.2g}")
    for message, kind in dict.fromkeys(warnings):
        # These are about ranks and fits that the user did not choose.
        if kind not in (RankWarning, SamplingWarning):
            warn(message, kind)
    if not result.ok:
        error = max(result.error, getattr(result, "training_error", 0))
        warn(
            f"{result.verdict} The best model found has an error of {error:.2g}.", ToleranceWarning
        )
    return result


def _check_data(rhs: Any, data: Any) -> None:
    if not isinstance(rhs, Problem | SteadyProblem) and data is None:
        raise TypeError(
            "reduce needs full runs: reduce(rhs, runs). To have it make them, pass a "
            "jaxrom.Problem(rhs, y0, ts, dt, train_args=...) in place of rhs."
        )
    if isinstance(rhs, Problem | SteadyProblem) and isinstance(data, numbers.Real):
        raise TypeError(f"With a Problem, give tol by keyword: reduce(problem, tol={data!r}).")


def _require_steady(given: dict[str, Any], projection: Any) -> None:
    if names := [name for name, value in given.items() if value is not None]:
        raise ValueError(
            f"A SteadyProblem has no time and makes its own solutions, so it takes no {names[0]}. "
            "Leave it out."
        )
    if isinstance(projection, type) and issubclass(projection, APG | LearnedModel):
        raise ValueError(f"{projection.__name__} is for models in time. Use Galerkin or LSPG.")


def _is_traceable(rhs: Any, problem: Any, runs: list[Solution] | None) -> bool:
    if rhs is None:
        return False
    if runs is not None:
        t, y0, args = np.asarray(runs[0].ts)[0], state_at(runs[0], 0), runs[0].args
    else:
        assert problem is not None
        args = problem.candidate_args[0]
        t, y0 = np.asarray(getattr(problem, "ts", [0.0]))[0], problem.initial_state(args)
    return as_full_model(rhs).is_traceable(t, y0, args)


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


def _read_offers(
    evaluators: Any, spaces: Any, projection: type[AbstractReducedModel]
) -> tuple[tuple[Any, ...], tuple[SpaceMaker, ...]]:
    for name, given in (("evaluators", evaluators), ("spaces", spaces)):
        if not isinstance(given, list | tuple):
            raise TypeError(f"{name} must be a list, such as {name}=[mine], not {given!r:.60}.")
    for space in spaces:
        if not callable(space):
            raise TypeError(
                "spaces must list functions that make a space, since reduce makes the basis: "
                f"spaces=[lambda basis, runs: MySpace(basis, ...)], not {space!r:.60}."
            )
    return tuple(choose_evaluator(projection, kind) for kind in evaluators), tuple(spaces)
