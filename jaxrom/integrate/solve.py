"""`solve`: one entry for full and reduced models, and for every scheme."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float, PyTree

from jaxrom.core.arrays import is_finite
from jaxrom.core.inputs import as_args, as_state, is_traced, positive_integer
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args, RightHandSide
from jaxrom.core.warnings import JaxromWarning, warn
from jaxrom.integrate import diffrax_solvers, loop
from jaxrom.integrate.explicit import SSPRK3
from jaxrom.integrate.failure import raise_if_failed
from jaxrom.integrate.grid import plan, read_step, read_times
from jaxrom.integrate.implicit import CrankNicolson
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.integrate.progress import open_ticker
from jaxrom.integrate.scheme import AbstractScheme, declared
from jaxrom.runtime.compile import Workload, tuned_jit, under_transformation
from jaxrom.runtime.devices import with_automatic_axes

Scheme = AbstractScheme | diffrax.AbstractSolver


def _workload(run: Partial, model: AbstractModel, *_: Any) -> Workload:
    explicit = declared(run.keywords.get("scheme")).explicit
    return Workload(model.entries, derivatives=model.takes_tangents or not explicit)


@functools.partial(tuned_jit, workload=_workload)
def _integrate(run: Partial, model: Any, y0: PyTree, args: Args, ticker: Any) -> Solution:
    return run(model, y0, args=args, ticker=ticker)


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
    run = prepare(rhs, ts, dt, scheme, save, stepsize_controller, max_steps, transformed)
    y0, args = read_initial_state(y0), as_args(args)
    if progress and transformed:
        warn(
            "solve shows no progress inside jit, vmap or grad. Drop progress=, or call it bare.",
            JaxromWarning,
        )
    label = progress if isinstance(progress, str) else "solve"
    with open_ticker(label) if progress and not transformed else contextlib.nullcontext() as ticker:
        solution = _integrate(run, *with_automatic_axes((as_model(rhs, y0), y0, args)), ticker)
    solution = Solution(
        solution.ts, solution.ys, args, status=solution.status, stats=solution.stats
    )
    if throw:
        raise_if_failed(solution)
    return solution


def prepare(
    model: Any,
    ts: Any,
    dt: Any,
    scheme: Scheme | None,
    save: RightHandSide | None,
    controller: diffrax.AbstractStepSizeController | None,
    max_steps: int,
    differentiable: bool,
) -> Partial:
    """Check the settings, and make `run(model, y0, args=, ticker=)`, which is a pytree."""
    scheme, ts = choose_scheme(model, scheme), read_times(ts)
    if controller is None or dt is not None:
        dt = read_step(dt)
    if save is not None and not callable(save):
        raise TypeError("save must be a function save(t, y, args). The times to save go in ts.")
    common = {"save": _state_itself if save is None else save, "differentiable": differentiable}
    if isinstance(scheme, AbstractScheme):
        if controller is not None:
            raise ValueError(
                f"{type(scheme).__name__} has a fixed step. stepsize_controller needs a diffrax "
                "solver, such as scheme=diffrax.Tsit5()."
            )
        grid = plan(ts, dt, scheme.order, reversible=differentiable)
        return Partial(loop.integrate, grid=grid, scheme=scheme, **common)
    steps = positive_integer(_count(ts, dt) if controller is None else max_steps, "max_steps")
    ts, dt = jax.tree.map(lambda time: time.astype(float), (ts, dt))
    settings = {"solver": scheme, "controller": controller, "max_steps": steps}
    return Partial(diffrax_solvers.integrate, ts=ts, dt=dt, **settings, **common)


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
    if least_squares and not declared(scheme).has_residual:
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


def _count(ts: Any, dt: Any) -> int:
    if is_traced((ts, dt)):
        raise TypeError("A diffrax solver with a fixed step needs ts and dt known outside jit.")
    return max(int(plan(ts, dt, order=1, reversible=False).stops[-1]), 1)
