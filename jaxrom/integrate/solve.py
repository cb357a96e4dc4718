"""`solve`: one entry for full and reduced models, and for every scheme."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrom.core.arrays import gather
from jaxrom.core.inputs import (
    as_args,
    as_arguments,
    as_inexact,
    is_traced,
    positive_integer,
    read_initial_state,
)
from jaxrom.core.signal import has_signals
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct, with_fields
from jaxrom.core.types import Args, Count, Flag, RightHandSide
from jaxrom.core.warnings import JaxromWarning, warn
from jaxrom.dynamics import DAE, as_full_model
from jaxrom.integrate.adaptive import AdaptiveSteps, stopping_at_knots
from jaxrom.integrate.dae_model import DAEModel
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.driver import (
    AbstractDriver,
    Run,
    RunResult,
    in_segments,
    state_itself,
    workload_of,
)
from jaxrom.integrate.explicit import SSPRK3
from jaxrom.integrate.failure import raise_if_failed
from jaxrom.integrate.grid import plan, read_step, read_times
from jaxrom.integrate.implicit import BDF2, CrankNicolson
from jaxrom.integrate.loop import FixedSteps
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.integrate.own_step import OWN_STEP
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.python_loop import solve_in_python
from jaxrom.integrate.repeated import RepeatedSolve, is_short, settings_key
from jaxrom.integrate.save_check import require_save_of_coordinates
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.signal_check import warn_of_signals
from jaxrom.nonlinear.sparse_lu import release_factors
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.devices import with_automatic_axes
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.placement import platform_of
from jaxrom.runtime.prepared import LatestCalls

Scheme = AbstractScheme | diffrax.AbstractSolver

_latest = LatestCalls[RepeatedSolve]()


def solve(
    rhs: RightHandSide,
    y0: PyTree,
    ts: Float[ArrayLike, " times"] | Sequence[float],
    *,
    dt: Float[ArrayLike, ""] | None = None,
    scheme: Scheme | None = None,
    args: Args = None,
    save: RightHandSide | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    max_steps: int = 1_000_000,
    progress: bool | str = False,
    throw: bool = True,
) -> Solution:
    """Integrate ẏ = rhs(t, y, args), or a reduced model, from `y0` at `ts[0]`.

    ```python
    full = jaxrom.solve(rhs, y0, ts, dt=dt, args=mu)                   # full.ys has time first
    small = jaxrom.solve(rom, basis.encode(y0), ts, dt=dt, args=mu, scheme=jaxrom.RK4())
    states = basis.decode(small.ys)
    ```

    Args:
        rhs: A JAX function `rhs(t, y, args)`, a `Stepper`, a `DAE`, or a reduced model.
        y0: An array or a pytree of arrays; for a reduced model, `basis.encode(y0)`.
        ts: The sorted times to save. Those between steps are interpolated at the scheme's order.
        dt: The step, which `ts` never changes. With a controller it is the first step, or None.
            A `Stepper` brings its own, and so does a model that was made from one.
        scheme: A jaxrom scheme or a diffrax solver. The default is `SSPRK3()`, for LSPG
            `CrankNicolson()`, and with a mass matrix `BDF2()`.
        args: Passed on to `rhs`. Its floats and arrays are traced, so new values do not recompile.
        save: `save(t, y, args)` is kept at each time in place of the state. For a reduced
            model, `y` is its coordinates: see `hyper.restrict_output`.
        stepsize_controller: Makes a diffrax solver adaptive: `diffrax.PIDController(rtol, atol)`.
        max_steps: The limit on adaptive steps.
        progress: Show a progress bar; a string labels it.
        throw: Raise `SolveError` on failure. With False, read `.ok` and `.status` instead, as you
            should under `vmap`, where one member's error would end them all.
    """
    if isinstance(rhs, AbstractModel):
        rhs.require_args(args)
    transformed = under_transformation()
    is_plain = not (transformed or progress) and save is None and stepsize_controller is None
    key = settings_key(rhs, ts, dt, scheme) if is_plain else None
    if (solution := _solve_again(rhs, key, y0, args)) is not None:
        return solution
    controller = stopping_at_knots(stepsize_controller, args)
    driver = prepare(rhs, ts, dt, scheme, save, controller, max_steps, transformed)
    if has_signals(args):
        warn_of_signals(args, read_times(ts), None if controller else choose_step(rhs, dt))
    rhs, y0, compiles = start_run(rhs, ts, y0, args)
    require_save_of_coordinates(rhs, save, args)
    check_start(rhs, scheme, ts, y0, args)
    if transformed and progress:
        warn(
            "solve shows no progress inside jit, vmap or grad. Drop progress= there.", JaxromWarning
        )
    label = progress if isinstance(progress, str) else "solve"
    with progress_bar(label, bool(progress) and not transformed) as show:
        if compiles:
            solution = _solve_compiled(driver, rhs, y0, as_args(args), transformed, show, key)
        else:
            solution = solve_in_python(rhs, y0, read_times(ts), args, save, show)  # type: ignore[arg-type]
    if isinstance(rhs, DAEModel) and not transformed:
        release_factors()
    if throw:
        raise_if_failed(solution, choose_step(rhs, dt) if stepsize_controller is None else None)
    return solution


def trial_solve(
    rom: AbstractModel, a0: PyTree, ts: Any, *, dt: Any, scheme: Scheme | None, args: Args
) -> Solution:
    """`solve` with `throw=False`, for a caller that will compare the result with data.

    A scheme that has diverged shows there, so the check for one need not be compiled.
    """
    transformed = under_transformation()
    key = None if transformed else settings_key(rom, ts, dt, scheme)
    if (solution := _solve_again(rom, key, a0, args)) is not None:
        return solution
    driver = prepare(rom, ts, dt, scheme, None, None, 1, transformed)
    if transformed:
        driver = with_fields(driver, checks_divergence=False)
    a0, args = read_initial_state(a0), as_args(args)
    return _solve_compiled(driver, rom, a0, args, transformed, lambda _: None, key, checks=False)


def start_run(rhs: Any, ts: Any, y0: PyTree, args: Args) -> tuple[Any, PyTree, bool]:
    """The model and the initial state as a run takes them, and whether JAX can compile that run."""
    if isinstance(rhs, AbstractModel):
        return rhs, read_initial_state(y0), True
    if isinstance(rhs, DAE):
        y0 = read_initial_state(y0)
        return DAEModel.for_run(rhs, y0, as_args(args)), y0, True
    full = as_full_model(rhs)
    t0 = 0.0 if full.dt is None else read_times(ts)[0]
    full, y0 = full.start(t0, y0, args)
    return full, y0, full.is_traceable(t0, y0, args)


def check_start(model: Any, scheme: Any, ts: Any, y0: PyTree, args: Args) -> None:
    if isinstance(model, AbstractModel) and model.involves_mass:
        t0 = jnp.asarray(read_times(ts)[0], float)
        model.check_start(choose_scheme(model, scheme), t0, y0, as_args(args))


def _solve_again(model: Any, key: Hashable, y0: PyTree, args: Args) -> Solution | None:
    """A run like the model's last, whose settings need no check. None unless all went well."""
    if key is None or (repeated := _latest.get(model, key)) is None:
        return None
    if not isinstance(y0, jax.Array | np.ndarray):
        return None
    found = repeated.again(as_inexact(y0, "y0"), as_arguments(args))
    return found.solution if found is not None and found.is_usual else None


@interruptible
def _solve_compiled(
    driver: AbstractDriver,
    rhs: Any,
    y0: PyTree,
    args: Args,
    transformed: bool,
    show: Callable[[float], None],
    key: Hashable,
    checks: bool = True,
) -> Solution:
    model, y0, traced_args = with_automatic_axes((as_model(rhs, y0), y0, args))
    if key is not None and isinstance(driver, FixedSteps) and is_short(driver, model):
        found = _latest.keep(model, key, RepeatedSolve(driver, model, y0, args))(y0, args)
        if not (checks and found.is_suspect):
            return found.solution
    if transformed:
        result = _integrate_at_once(driver, model, y0, traced_args)
    else:
        run = _begin(driver, model, y0, traced_args)
        run, (result, suspect) = in_segments(_integrate, run, (driver, model, traced_args), show)
        result = result._replace(ys=run.ys)
        if checks and gather(suspect):  # Few runs are, so few compile this.
            result = result._replace(status=_checked(driver, model, run, traced_args))
    return construct(Solution, ts=driver.times, args=args, **result._asdict())


@tuned_jit
def _integrate_at_once(
    driver: AbstractDriver, model: AbstractModel, y0: PyTree, args: Args
) -> RunResult:
    return driver.whole(model, y0, args)


@tuned_jit
def _begin(driver: AbstractDriver, model: AbstractModel, y0: PyTree, args: Args) -> Run:
    return driver.begin(model, y0, args)


@tuned_jit
def _checked(driver: AbstractDriver, model: AbstractModel, run: Run, args: Args) -> Count:
    return driver.checked(model, run, args)


@functools.partial(tuned_jit, workload=workload_of, donate_first=True)
def _integrate(
    ys: PyTree, position: PyTree, steps: Count, fixed: Any
) -> tuple[Run, Array, tuple[RunResult, Flag]]:
    driver, model, args = fixed
    run = driver.advance(model, Run(ys, position), args, steps)
    return (
        run,
        driver.done(run),
        (driver.result(run)._replace(ys=None), driver.is_suspect(model, run)),
    )


def prepare(
    model: Any,
    ts: Any,
    dt: Any,
    scheme: Scheme | None,
    save: RightHandSide | None,
    controller: diffrax.AbstractStepSizeController | None,
    max_steps: int,
    differentiable: bool,
) -> AbstractDriver:
    """Check the settings, and make the driver for them."""
    scheme, ts = choose_scheme(model, scheme), read_times(ts)
    if controller is None or dt is not None:
        dt = choose_step(model, dt)
    if save is not None and not callable(save):
        raise TypeError("save must be a function save(t, y, args). The times to save go in ts.")
    output = state_itself if save is None else save
    if controller is None:
        stepping = as_scheme(scheme)
        fixed_length = differentiable or platform_of(model) != "cpu"
        grid = plan(ts, dt, stepping.points, fixed_length)
        fields = {"scheme": stepping, "output": output, "differentiable": differentiable}
        # Equinox's checks take 50 µs.
        return construct(
            FixedSteps, grid=grid, checks_divergence=True, members_last=False, **fields
        )
    if not isinstance(scheme, diffrax.AbstractSolver):
        raise ValueError(
            f"{type(scheme).__name__} has a fixed step. stepsize_controller needs a diffrax "
            "solver, such as scheme=diffrax.Tsit5()."
        )
    ts, dt = jax.tree.map(lambda time: jnp.asarray(time.astype(float)), (ts, dt))
    max_steps = positive_integer(max_steps, "max_steps")
    return AdaptiveSteps(ts, dt, scheme, controller, max_steps, output, differentiable)


def choose_step(model: Any, dt: Any) -> Any:
    """The step given, checked to suit the model, or the model's own."""
    if (own := as_model(model).stepping) is None or (dt is not None and not own.compulsory):
        return read_step(dt)
    # A float32 copy of the model's own step is no clash.
    if dt is not None and (is_traced(dt) or not math.isclose(read_step(dt), own.dt, rel_tol=1e-6)):
        raise ValueError(
            f"dt = {dt!s:.40} clashes with this {type(model).__name__}, whose own step is "
            f"{own.dt:g}. Leave dt out: ts may still hold any times."
        )
    return read_step(own.dt)


def choose_scheme(model: Any, scheme: Any) -> Scheme:
    """The scheme given, checked to suit the model, or the model's default."""
    least_squares, own = as_model(model).least_squares, as_model(model).stepping
    if own is not None:
        default = OWN_STEP if own.scheme is None else own.scheme
        if scheme is None:
            return default
        if own.compulsory and type(scheme) is not type(default):
            raise ValueError(
                f"scheme = {type(scheme).__name__} clashes with this {type(model).__name__}, which "
                "takes its own steps. Leave scheme out."
            )
    if scheme is None and (isinstance(model, DAE) or as_model(model).has_mass):
        return BDF2()
    if scheme is None:
        return CrankNicolson() if least_squares else SSPRK3()
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be an instance such as jaxrom.SSPRK3() or diffrax.Tsit5(), with the "
            f"brackets, not {scheme!r}."
        )
    if least_squares and not as_scheme(scheme).has_residual:
        raise ValueError(
            f"{type(model).__name__} cannot use {type(scheme).__name__}: it minimises the residual "
            "of an implicit scheme, such as CrankNicolson or BDF2. With an explicit scheme it "
            "would be Galerkin; use that."
        )
    return scheme
