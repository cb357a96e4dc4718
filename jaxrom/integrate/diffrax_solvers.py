"""Running a diffrax solver, with a fixed or an adaptive step."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrom.core.rhs import evaluate
from jaxrom.core.solution import Solution, Status
from jaxrom.core.trees import all_finite, nan_unless
from jaxrom.core.types import Args, RightHandSide
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.progress import Ticker


class _Meter(diffrax.AbstractProgressMeter):
    ticker: Ticker

    def init(self) -> Float[Array, ""]:
        return jnp.zeros((), float)

    def step(self, state: Float[Array, ""], progress: Any) -> Float[Array, ""]:
        progress = jnp.asarray(progress, float)
        self.ticker.tick(state, progress)
        return progress

    def close(self, state: Float[Array, ""]) -> None:
        self.ticker.tick(state, state)


def integrate(
    rhs: AbstractModel,
    y0: PyTree,
    ts: Float[Array, " times"],
    dt: Float[Array, ""] | None,
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController | None,
    max_steps: int,
    args: Args,
    save: RightHandSide,
    differentiable: bool,
    ticker: Ticker | None,
) -> Solution:
    """With no controller, takes exactly `max_steps` steps of `dt`."""
    rhs = rhs.bind(args)
    y0 = rhs.leave(*rhs.enter(y0))
    # diffrax would wrap this check's errors in its own.
    jax.eval_shape(lambda y: evaluate(rhs, ts[0], y, args), y0)
    end = ts[-1]
    if controller is None:
        assert dt is not None
        # diffrax's ConstantStepSize can miscount by one, and shortens the last step.
        steps = ts[0] + dt * jnp.arange(max_steps + 1)
        end = jnp.maximum(end, steps[-1])
        controller, dt = diffrax.StepTo(steps.at[-1].set(end)), None
        solver = _with_tolerances(solver, y0)
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: evaluate(rhs, t, y, args)),
        solver,
        ts[0],
        end,
        dt,
        y0,
        args,
        saveat=diffrax.SaveAt(
            subs=(
                diffrax.SubSaveAt(ts=ts, fn=lambda t, y, args: (save(t, y, args), all_finite(y))),
                diffrax.SubSaveAt(t1=True, fn=lambda t, y, args: None),
            )
        ),
        stepsize_controller=controller,
        event=diffrax.Event(lambda t, y, args, **_: ~all_finite(y)),
        # DirectAdjoint is the one that serves both forward and reverse mode.
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
        max_steps=max_steps,
        progress_meter=diffrax.NoProgressMeter() if ticker is None else _Meter(ticker),
        throw=False,
    )
    assert result.ts is not None and result.ys is not None
    (saved_ts, (t_reached,)), ((ys, finite), _) = result.ts, result.ys
    ys = jax.vmap(nan_unless)(jnp.isfinite(saved_ts) & finite, ys)
    codes = diffrax.RESULTS
    status = jnp.select(
        [
            result.result == code
            for code in (codes.successful, codes.event_occurred, codes.max_steps_reached)
        ],
        [int(Status.OK), int(Status.BLOW_UP), int(Status.TOO_MANY_STEPS)],
        int(Status.NOT_CONVERGED),
    )
    stats = {"steps": result.stats["num_accepted_steps"], "t_reached": t_reached}
    return Solution(ts, ys, status=status, stats=stats)


def _with_tolerances(solver: Any, y0: PyTree) -> diffrax.AbstractSolver:
    """An implicit diffrax solver takes its tolerances from the controller; supply them instead."""
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float) or eqx.is_array(finder.rtol):
        return solver
    tolerance = float(jnp.finfo(jnp.result_type(*jax.tree.leaves(y0))).eps) ** 0.5
    finder = diffrax.VeryChord(rtol=tolerance, atol=tolerance)
    return eqx.tree_at(lambda solver: solver.root_finder, solver, finder)
