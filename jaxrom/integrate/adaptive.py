"""The adaptive driver: a diffrax solver under a step size controller."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.core.inputs import is_traced
from jaxrom.core.signal import signals_in
from jaxrom.core.solution import Status
from jaxrom.core.trees import all_finite, nan_unless
from jaxrom.core.types import Args, Count, RightHandSide, State, Time
from jaxrom.integrate.diffrax_scheme import term_of
from jaxrom.integrate.driver import AbstractDriver, Run, RunResult, allocate_saves
from jaxrom.integrate.grid import are_valid
from jaxrom.integrate.model import AbstractModel
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import watched


class AdaptivePosition(NamedTuple):
    t: Time
    y: State
    proposal: tuple[Time, PyTree] | None  # The end of the next step, and the controller's state.
    solver_state: PyTree  # What the solver carries from step to step, kept through a pause.
    status: Count
    accepted: Count
    tried: Count


class _PausingController(diffrax.AbstractAdaptiveStepSizeController):
    """A controller that goes on from a proposal, and stops the solve after so many steps."""

    controller: Any
    proposal: tuple[Time, PyTree]
    steps: Count

    rtol = property(lambda self: self.controller.rtol)  # type: ignore[assignment]
    atol = property(lambda self: self.controller.atol)  # type: ignore[assignment]
    norm = property(lambda self: self.controller.norm)  # type: ignore[assignment]

    def wrap(self, direction: Any) -> "_PausingController":
        return self  # Time runs forwards.

    def init(self, *_: Any, **__: Any) -> Any:
        return self.proposal[0], (self.proposal, self.steps)

    def adapt_step_size(self, *step: Any) -> Any:  # type: ignore[override]
        *step_alone, ((_, state), left) = step
        keep, t0, t1, jump, state, result = self.controller.adapt_step_size(*step_alone, state)
        codes = diffrax.RESULTS
        pause = (left <= 1) & (result == codes.successful)
        result = codes.where(pause, codes.max_steps_reached, result)
        return keep, t0, t1, jump, ((t1, state), left - 1), result


class AdaptiveSteps(AbstractDriver):
    ts: Float[Array, " times"]
    dt: Time | None
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    max_steps: int = eqx.field(static=True)
    output: RightHandSide
    differentiable: bool = eqx.field(static=True)

    def begin(self, model: AbstractModel, y0: State, args: Args) -> Run:
        model, t0, zero = model.bind(args), self.ts[0], jnp.int32(0)
        y0 = model.leave(*model.enter(y0))
        # diffrax would wrap this check's errors in its own.
        jax.eval_shape(lambda y: evaluate(model, t0, y, args), y0)
        proposal: Any = None
        solver_state = None
        term, solver = term_of(model), self.solver
        # Only an adaptive controller is sure to go on from any time. Others run in one segment.
        can_pause = isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)
        if can_pause and not self.differentiable:
            settings = y0, self.dt, args, solver.func, solver.error_order(term)
            proposal = self.controller.init(term, t0, self.ts[-1], *settings)
            proposal = jax.tree.map(jnp.asarray, proposal)
            first_end = jnp.minimum(proposal[0], self.ts[-1])
            solver_state = jax.tree.map(jnp.asarray, solver.init(term, t0, first_end, y0, args))
        status = jnp.where(are_valid(self.ts, self.dt), zero, jnp.int32(Status.BAD_TIMES))
        first = nan_unless(status == 0, watched(self.output, t0, y0, args))
        return Run(
            allocate_saves(first, len(self.ts)),
            AdaptivePosition(t0, y0, proposal, solver_state, status, zero, zero),
        )

    def advance(self, model: AbstractModel, run: Run, args: Args, steps: Count) -> Run:
        old: AdaptivePosition = run.position
        controller: Any = self.controller
        if old.proposal is not None:
            steps = jnp.minimum(steps, self.max_steps - old.tried)
            controller = _PausingController(controller, old.proposal, steps)  # type: ignore[call-arg, arg-type]
        # A run that has failed is given no time to go.
        ts = jnp.where(old.status == 0, jnp.maximum(self.ts, old.t), 0)
        result = self._diffeqsolve(model.bind(args), old, ts, controller, args)
        (saved_ts, (t,)), ((ys, finite), y) = result.ts, result.ys

        tried = old.tried + result.stats["num_steps"].astype(jnp.int32)
        new = AdaptivePosition(
            t=t,
            y=jax.tree.map(lambda leaf: leaf[0], y),
            proposal=None if old.proposal is None else result.controller_state[0],
            solver_state=None if old.proposal is None else result.solver_state,
            status=_status(result.result, ~(t < ts[-1]), tried < self.max_steps),
            accepted=old.accepted + result.stats["num_accepted_steps"].astype(jnp.int32),
            tried=tried,
        )
        due = (old.status == 0) & ((self.ts > old.t) | (old.tried == 0))
        found = due & jnp.isfinite(saved_ts) & finite
        return Run(jax.vmap(_choose)(found, ys, run.ys), _choose(old.status == 0, new, old))

    def whole(self, model: AbstractModel, y0: State, args: Args) -> RunResult:
        run = self.begin(model, y0, args)
        return self.result(self.advance(model, run, args, jnp.int32(self.max_steps)))

    def result(self, run: Run) -> RunResult:
        position = run.position
        return RunResult(
            run.ys, position.status, {"steps": position.accepted, "t_reached": position.t}
        )

    def done(self, run: Run) -> Float[Array, ""]:
        start, end, position = self.ts[0], self.ts[-1], run.position
        ended = (position.t >= end) | (position.status != 0)
        return jnp.where(ended, 1.0, jnp.minimum((position.t - start) / (end - start), 0.999))

    @property
    def times(self) -> Float[Array, " times"]:
        return self.ts

    @property
    def takes_tangents(self) -> bool:
        return True

    def _diffeqsolve(
        self, model: AbstractModel, old: AdaptivePosition, ts: Array, controller: Any, args: Args
    ) -> Any:
        def save(t: Any, y: State, args: Args) -> tuple[PyTree, Array]:
            # The solver's state may drift off the model's space, in ways that the rate never sees.
            return watched(self.output, t, model.leave(*model.enter(y)), args), all_finite(y)

        saves = diffrax.SubSaveAt(ts=ts, fn=save), diffrax.SubSaveAt(t1=True)
        pauses = old.proposal is not None
        return diffrax.diffeqsolve(
            term_of(model),
            self.solver,
            ts[0],
            ts[-1],
            None if self.dt is None else jnp.where(self.dt > 0, self.dt, 1),
            old.y,
            args,
            saveat=diffrax.SaveAt(subs=saves, controller_state=pauses, solver_state=pauses),
            solver_state=old.solver_state,
            stepsize_controller=controller,
            event=diffrax.Event(lambda t, y, args, **_: ~all_finite(y)),
            # DirectAdjoint is the one that serves both forward and reverse mode.
            adjoint=diffrax.DirectAdjoint() if self.differentiable else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )


def _status(result: Any, at_end: Array, has_steps_left: Array) -> Count:
    codes = diffrax.RESULTS
    stopped = result == codes.max_steps_reached
    outcomes = {
        Status.OK: (result == codes.successful) | (stopped & (at_end | has_steps_left)),
        Status.BLOW_UP: result == codes.event_occurred,
        Status.TOO_MANY_STEPS: stopped,
    }
    status = jnp.select(
        list(outcomes.values()), list(map(int, outcomes)), int(Status.NOT_CONVERGED)
    )
    return status.astype(jnp.int32)


def _choose(first: Array, one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(first, x, y).astype(jnp.result_type(y)), one, other)


def stopping_at_knots(controller: Any, args: Args) -> Any:
    """An adaptive step grows long while nothing happens, and would then pass over a pulse."""
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        return controller
    if not (signals := signals_in(args).values()):
        return controller
    knots = [signal.knots.ravel() for signal in signals]
    times = jnp.concatenate(knots) if is_traced(knots) else np.unique(np.concatenate(knots))
    return diffrax.ClipStepSizeController(controller, jump_ts=jax.lax.stop_gradient(times))
