"""`tune`: a model's τ, matrices and tail, by gradient descent through the solver."""

import functools
import itertools
import numbers
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Float

from jaxrom.core.inputs import positive_integer
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Data, Solution, as_runs
from jaxrom.core.trees import all_finite
from jaxrom.core.warnings import ToleranceWarning, warn
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.solve import Scheme, choose_scheme
from jaxrom.projection.model import require_reduced
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.stale import cached_traces
from jaxrom.tuning.feasible_start import feasible_start
from jaxrom.tuning.history import History
from jaxrom.tuning.margin import MARGIN, STATES_CHECKED, StabilityPenalty, peak_growth
from jaxrom.tuning.merit import Loss, Merit, MeritValue
from jaxrom.tuning.objective import Objective, UserLoss, make_batches, misfit, squared_misfit
from jaxrom.tuning.parametrisation import Parameters, parametrise
from jaxrom.tuning.search import guarded_optax, line_searched_lbfgs
from jaxrom.tuning.states import SampledStates
from jaxrom.tuning.where import Where, chosen_leaves

# One iteration on matrices gains too little to be worth judging.
_ITERATIONS_PER_STEP = 5


class TuneResult(Kind):
    """What `tune` found.

    Attributes:
        rom: The best model met, which may be the one given.
        losses: The training loss of the model given (inf if it blew up), then after each step.
        validation_losses: The same on the held-out trajectories, if there were any.
        best: Where `rom` stands in those lists.
        gradients: How many gradients were taken, besides any in the optimiser's own line search.
        bounded: Whether `rom` stayed within three times the data's size up to `horizon`. None if
            that was not tried.
    """

    rom: Any
    losses: Float[np.ndarray, " steps"]
    validation_losses: Float[np.ndarray, " steps"] | None
    best: int
    gradients: int
    bounded: bool | None = None

    def __repr__(self) -> str:
        change = f"training loss {self.losses[0]:.5g} → {self.losses[self.best]:.5g}"
        beyond = ", grows large beyond the data's span" if self.bounded is False else ""
        return f"TuneResult({self.rom!r}, {change}, {self.gradients} gradients{beyond})"


@interruptible
@cached_traces()
def tune(
    rom: Any,
    data: Data,
    *,
    dt: float,
    scheme: Scheme | None = None,
    where: Where = "tau",
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    loss: UserLoss | None = None,
    window: int | None = None,
    validation: Data | None = None,
    patience: int = 10,
    margin: float | None = MARGIN,
    horizon: float = 4.0,
    budget: float | None = None,
    progress: bool = True,
) -> TuneResult:
    """Fit a reduced model to full runs, by descent on Σ ‖a(tᵢ) − encode(u(tᵢ))‖ through `solve`.

    The result's loss is never above that of the model given, on `data` or on `validation`. A model
    is fitted to its step and scheme as well, so run it with those.

    ```python
    fast = jaxrom.hyperreduce(rom, runs, method="regression")
    trained = jaxrom.tune(fast, runs[1:], dt=dt, where="all", validation=runs[0], steps=5).rom
    ```

    Args:
        rom: The starting point. One that blows up is first made to run, by scaling τ or by
            training on short windows.
        data: One or more full solutions, each with its own `args`.
        dt: The reduced model's step.
        scheme: The reduced model's scheme; `SSPRK3()` by default.
        where: What to move. "tau" is APG's τ, in the form that it has: scalar, vector, matrix or
            module; of a `FineScaleTau` it is T, which is moved as the matrices are. "all" adds
            the evaluator's matrices and a curved space's tail. Or a function
            that picks parts of the model, as in `equinox.tree_at`.
        optimizer: Any optax optimiser. It moves log τ, a τ module's arrays as they are, and other
            arrays in units of a hundredth of the rate. The default is Adam for a τ of several
            numbers alone, and otherwise L-BFGS.
        steps: The most steps to take: by default 20 for a scalar, and 100 otherwise. Beyond τ, a
            step of the default optimiser is five iterations.
        loss: `loss(reduced, full)` of two `Solution`s, summed over the trajectories. The default
            is the sum above for τ alone, and otherwise the sum of its squares.
        window: Restart from the data after this many saved intervals. For long or chaotic runs.
        validation: Held-out solutions. They choose the best model, and stop the descent early.
        patience: How many steps may pass with no gain on `validation`.
        margin: A model is penalised if an explicit step that is longer by this part would be
            unstable. None turns that off.
        horizon: The best model is run for this many times the data's span. If it blows up there
            and the one given does not, an earlier one is taken. 1 turns that off.
        budget: The descent stops after about this many seconds.
        progress: Show a progress bar.
    """
    started = time.perf_counter()
    require_reduced(rom)
    moved, runs = chosen_leaves(rom, where), as_runs(data, "data")
    checked = None if validation is None else as_runs(validation, "validation")
    dt, scheme = float(read_step(dt)), choose_scheme(rom, scheme)
    steps = None if steps is None else positive_integer(steps, "steps")
    window = None if window is None else positive_integer(window, "window")
    patience = positive_integer(patience, "patience")
    _check_numbers(margin, horizon, budget)

    parametrisation, start = parametrise(rom, moved, runs, dt)

    def objective(runs: list[Solution], window: int | None) -> Objective:
        batches = make_batches(rom, runs, window, keep_states=loss is not None)
        return Objective(batches, scheme, squared_misfit if start.matrices else misfit, loss, dt)

    stability = None
    if margin is not None and as_scheme(scheme).explicit:
        stability = StabilityPenalty(
            SampledStates.along(rom, runs, STATES_CHECKED), as_scheme(scheme), (1 + margin) * dt
        )
    logarithmic = bool(start.matrices) and loss is None
    merit = Merit(Loss(objective(runs, window), parametrisation, logarithmic), stability)
    held_out = None if checked is None else objective(checked, window)
    history = History()

    def record(model: Any, score: MeritValue, build: Callable[[], Any]) -> None:
        check = score.loss if held_out is None else held_out.of(model)
        history.add(build, score.loss, check, score.penalty)

    def record_point(score: MeritValue) -> None:
        parametrisation, x = merit.loss_function.parametrisation, score.parameters
        record(parametrisation(x), score, functools.partial(parametrisation.final, x))

    with progress_bar("training" if start.matrices else "tuning τ", progress) as show:
        # A τ of zero has no logarithm, and a module is compiled in the parametrisation's form.
        given = (
            rom if parametrisation.tau is None or eqx.is_array(rom.tau) else parametrisation(start)
        )
        record(given, merit.of_model(given, start), lambda: rom)
        longest = window or max(len(run.ts) for run in runs) - 1
        merit, start = feasible_start(merit, start, functools.partial(objective, runs), longest)
        if history.losses[0] == np.inf:
            record_point(merit(start))
        steps = steps or (20 if _is_scalar(start) else 100)
        step, deadline = 0, started + (budget or np.inf)
        for step, score in enumerate(_descent(merit, start, optimizer, steps, deadline), 1):
            record_point(score)
            spent = (time.perf_counter() - started) / (budget or np.inf)
            show(max(step / steps, spent), f"loss {score.loss:.5g}")
            if held_out is not None and history.steps_since_best >= patience:
                break
        best, bounded = history.records[-1], None
        if horizon > 1:
            best, bounded = history.best_bounded(
                lambda rom: peak_growth(rom, runs, dt, scheme, horizon)
            )
        show(1.0, f"loss {history.losses[best.step]:.5g}")
    has_gradient = step > 0 or bool(all_finite(merit(start, with_gradient=True).gradient))
    _warn_of(history, best.step, has_gradient, horizon)
    found = best.build()
    if rom.sample is None:  # A sample has a witness already, of what it was built from.
        found = found.with_reference(ReferenceSnapshot.of(runs))
    checks = None if held_out is None else np.array(history.checks)
    return TuneResult(found, np.array(history.losses), checks, best.step, merit.gradients, bounded)


def _is_scalar(parameters: Parameters) -> bool:
    return not parameters.matrices and eqx.is_array(parameters.tau) and parameters.tau.ndim == 0


def _descent(
    merit: Merit,
    start: Parameters,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    deadline: float,
) -> Iterator[MeritValue]:
    is_lbfgs = optimizer is None and (bool(start.matrices) or _is_scalar(start))
    if is_lbfgs:
        points = line_searched_lbfgs(merit, start)
    else:
        points = guarded_optax(optimizer or _default_adam(merit, steps), merit, start)
    points = _until(deadline, points)
    iterations = _ITERATIONS_PER_STEP if is_lbfgs and start.matrices else 1
    for _ in range(steps):
        if not (reached := list(itertools.islice(points, iterations))):
            return
        yield reached[-1]


def _until(deadline: float, points: Iterator[MeritValue]) -> Iterator[MeritValue]:
    """A step of several iterations is cut short, since each may take seconds."""
    for point in points:
        yield point
        if time.perf_counter() > deadline:
            return


def _default_adam(merit: Merit, steps: int) -> optax.GradientTransformation:
    # A network's weights act together, and so need a lower rate than logarithms do.
    encoding = merit.loss_function.parametrisation.tau
    rate = 0.02 if encoding is not None and encoding.form == "module" else 0.15
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.1), b2=0.95)


def _warn_of(history: History, chosen: int, has_gradient: bool, horizon: float) -> None:
    if not has_gradient:
        warn(
            "The loss's gradient is NaN or inf, so the model was not tuned. Look for a sqrt or "
            "norm of zero in the loss or the right-hand side; for a chaotic run, pass window=.",
            ToleranceWarning,
        )
    if history.checks[chosen] == np.inf:
        warn(
            "The model blows up on the validation runs, as did the one given. Train on runs that "
            "are more like them, or take a smaller dt.",
            ToleranceWarning,
        )
    if chosen != (best := history.records[-1].step):
        warn(
            f"The best model met, with a loss of {history.losses[best]:.3g}, blows up within "
            f"{horizon:g} times the data's span, so an earlier one is returned. Train on longer "
            "runs, or pass horizon=1 if you will not run beyond them.",
            ToleranceWarning,
        )


def _check_numbers(margin: Any, horizon: Any, budget: Any) -> None:
    def is_between(value: Any, least: float, most: float) -> bool:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        return is_number and least <= value < most

    if margin is not None and not is_between(margin, 0, np.inf):
        raise ValueError(f"margin must be None or a part of dt, such as 0.15, not {margin!r}.")
    if not is_between(horizon, 1, np.inf):
        raise ValueError(f"horizon must be a number of spans, 1 or more, not {horizon!r}.")
    if budget is not None and not (is_between(budget, 0, np.inf) and budget > 0):
        raise ValueError(f"budget must be a positive number of seconds, not {budget!r}.")
