"""`solve`: one entry for full and reduced models, and for every scheme."""

import functools
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrom.core.arrays import is_finite
from jaxrom.core.inputs import as_args, as_state, is_traced, positive_integer
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Count, RightHandSide
from jaxrom.core.warnings import JaxromWarning, warn
from jaxrom.integrate.adaptive import AdaptiveSteps
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.driver import AbstractDriver, Run, RunResult, in_segments
from jaxrom.integrate.explicit import SSPRK3
from jaxrom.integrate.failure import raise_if_failed
from jaxrom.integrate.grid import plan, read_step, read_times
from jaxrom.integrate.implicit import CrankNicolson
from jaxrom.integrate.loop import FixedSteps
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.devices import with_automatic_axes
from jaxrom.runtime.options import Workload

Scheme = AbstractScheme | diffrax.AbstractSolver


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
        rhs: A JAX function `rhs(t, y, args)`, or a Galerkin, APG or LSPG model.
        y0: An array or a pytree of arrays; for a reduced model, `basis.encode(y0)`.
        ts: The sorted times to save. Those between steps are interpolated at the scheme's order.
        dt: The step, which `ts` never changes. With a controller it is the first step, or None.
        scheme: A jaxrom scheme or a diffrax solver. The default is `SSPRK3()`, and for LSPG
            `CrankNicolson()`.
        args: Passed on to `rhs`. Its floats and arrays are traced, so new values do not recompile.
        save: `save(t, y, args)` is kept at each time in place of the state.
        stepsize_controller: Makes a diffrax solver adaptive: `diffrax.PIDController(rtol, atol)`.
        max_steps: The limit on adaptive steps.
        progress: Show a progress bar; a string labels it.
        throw: Raise `SolveError` on failure. With False, read `.ok` and `.status` instead, as you
            should under `vmap`, where one member's error would end them all.
    """
    transformed = under_transformation()
    driver = prepare(rhs, ts, dt, scheme, save, stepsize_controller, max_steps, transformed)
    y0, args = read_initial_state(y0), as_args(args)
    model, y0, traced_args = with_automatic_axes((as_model(rhs, y0), y0, args))
    if transformed:
        if progress:
            warn(
                "solve shows no progress inside jit, vmap or grad. Drop progress= there.",
                JaxromWarning,
            )
        result = _integrate_at_once(driver, model, y0, traced_args)
    else:
        with progress_bar(
            progress if isinstance(progress, str) else "solve", bool(progress)
        ) as show:
            run = _begin(driver, model, y0, traced_args)
            run, result = in_segments(_integrate, run, (driver, model, traced_args), show)
        result = result._replace(ys=run.ys)
    solution = construct(Solution, ts=driver.times, args=args, **result._asdict())
    if throw:
        raise_if_failed(solution, dt if stepsize_controller is None else None)
    return solution


@tuned_jit
def _integrate_at_once(
    driver: AbstractDriver, model: AbstractModel, y0: PyTree, args: Args
) -> RunResult:
    return driver.whole(model, y0, args)


@tuned_jit
def _begin(driver: AbstractDriver, model: AbstractModel, y0: PyTree, args: Args) -> Run:
    return driver.begin(model, y0, args)


def _workload(*arguments: Any) -> Workload:
    driver, model, _ = arguments[-1]
    derivatives = model.takes_tangents or driver.takes_tangents
    return Workload(model.entries, derivatives, model.is_sampled)


@functools.partial(tuned_jit, workload=_workload, donate_first=True)
def _integrate(
    ys: PyTree, position: PyTree, steps: Count, fixed: Any
) -> tuple[Run, Array, RunResult]:
    driver, model, args = fixed
    run = driver.advance(model, Run(ys, position), args, steps)
    return run, driver.done(run), driver.result(run)._replace(ys=None)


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
        dt = read_step(dt)
    if save is not None and not callable(save):
        raise TypeError("save must be a function save(t, y, args). The times to save go in ts.")
    output = _state_itself if save is None else save
    if controller is None:
        stepping = as_scheme(scheme)
        fixed_length = differentiable or jax.default_backend() != "cpu"
        grid = plan(ts, dt, stepping.points, fixed_length)
        fields = {"scheme": stepping, "output": output, "differentiable": differentiable}
        return construct(FixedSteps, grid=grid, **fields)  # Equinox's checks take 50 µs.
    if not isinstance(scheme, diffrax.AbstractSolver):
        raise ValueError(
            f"{type(scheme).__name__} has a fixed step. stepsize_controller needs a diffrax "
            "solver, such as scheme=diffrax.Tsit5()."
        )
    ts, dt = jax.tree.map(lambda time: jnp.asarray(time.astype(float)), (ts, dt))
    max_steps = positive_integer(max_steps, "max_steps")
    return AdaptiveSteps(ts, dt, scheme, controller, max_steps, output, differentiable)


def choose_scheme(model: Any, scheme: Any) -> Scheme:
    """The scheme given, checked to suit the model, or the model's default."""
    least_squares = as_model(model).least_squares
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


def _state_itself(t: Any, y: PyTree, args: Args) -> PyTree:
    return y


def read_initial_state(y0: PyTree) -> PyTree:
    y0 = as_state(y0, "y0")
    leaves = jax.tree.leaves(y0)
    if not any(leaf.size for leaf in leaves):
        raise ValueError("y0 is empty. It must be an array or a pytree of arrays.")
    if not is_traced(y0) and not all(map(is_finite, leaves)):
        raise ValueError("y0 holds NaN or inf. Start from a finite state.")
    return y0
