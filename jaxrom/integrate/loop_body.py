"""One step of a fixed-step run, and one save: all that the loops repeat."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxrom.core.signal import has_signals
from jaxrom.core.solution import Status
from jaxrom.core.trees import all_finite, nan_unless
from jaxrom.core.types import Args, Count, Flag, RightHandSide, State, Time
from jaxrom.integrate.grid import Grid
from jaxrom.integrate.model import AbstractModel, ModelState
from jaxrom.integrate.retimed import InsideStep
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import SchemeState, Step, Stepped
from jaxrom.nonlinear.descent import Convergence
from jaxrom.runtime.stale import watched


class Carry(NamedTuple):
    taken: Count
    history: tuple[State, ...]
    status: Count
    stats: dict[str, Count]
    model_state: ModelState
    scheme_state: SchemeState


@dataclasses.dataclass(frozen=True, eq=False)
class LoopBody:
    """`model` is bound to `args` already, and any of `refusals` is true if they do not suit it."""

    model: AbstractModel
    grid: Grid
    scheme: AbstractScheme
    args: Args
    output: RightHandSide
    differentiable: bool
    refusals: tuple[Flag, ...] = ()

    def first(self, y0: State) -> Carry:
        zero, scheme = jnp.int32(0), self.scheme
        if scheme.takes_mass:
            y0 = self.model.consistent(self.grid.ts[0], y0, self.args, self.differentiable)
        unknowns, model_state = self.model.enter(y0)
        history = (unknowns,) * max(scheme.history_length, self.grid.points)
        status = jnp.where(self.grid.valid, _status(y0, None), jnp.int32(Status.BAD_TIMES))
        for refused in self.refusals:
            status = jnp.where(refused, jnp.int32(Status.CHANGED_ARGS), status)
        carry = Carry(
            zero, history, status, dict.fromkeys(counters_of(scheme), zero), model_state, None
        )
        return self._start_scheme(carry)

    def step(self, carry: Carry) -> Carry:
        model, step = self._next(carry)
        if model.has_mass and self.scheme.reads_constraints and has_signals(self.args):
            start = model.consistent(step.t, step.history[0], self.args, self.differentiable)
            step = step._replace(history=(start, *step.history[1:]))
        found = Stepped(*watched(self.scheme.step, model, step, self.args))
        history = (found.y, *carry.history[:-1])
        history, model_state = self.model.after_step(history, carry.model_state)
        status, stats = _record(carry, found)
        after = Carry(carry.taken + 1, history, status, stats, model_state, found.carried)
        if model_state is None or found.carried is None:
            return after
        # What the scheme carries is in the old unknowns once the model's state has changed.
        stays = eqx.tree_equal(model_state, carry.model_state)
        return jax.lax.cond(stays, lambda carry: carry, self._start_scheme, after)

    def save(self, carry: Carry, t: Time, lag: Time) -> PyTree:
        """What is kept of the state at `t`, which lies `lag` steps behind the latest."""
        unknowns = carry.history[0]
        if self.grid.between:
            latest = carry.history[: max(self.grid.points, 2)]
            unknowns = self.scheme.interpolate(latest, carry.scheme_state, lag)
        y = self.model.leave(unknowns, carry.model_state)
        return nan_unless(carry.status == 0, watched(self.output, t, y, self.args))

    def _next(self, carry: Carry) -> tuple[AbstractModel, Step]:
        t, dt = self.grid.time_of(carry.taken), self.grid.dt
        step = Step(carry.taken, t, dt, carry.history, self.differentiable, carry.scheme_state)
        model = self.model.during(carry.model_state).for_step(self.scheme, step, self.args)
        own = self.model.stepping
        if has_signals(self.args) and not (own and own.compulsory):
            return InsideStep.of(model, step, self.grid.ts[0]), step
        return model, step

    def _start_scheme(self, carry: Carry) -> Carry:
        state = watched(self.scheme.start, *self._next(carry), self.args)
        return carry._replace(scheme_state=jax.tree.map(jnp.asarray, state))


def counters_of(scheme: AbstractScheme) -> list[str]:
    return ["steps", "iterations", "stalled_steps"] if scheme.iterates else ["steps"]


def _status(y: State, convergence: Convergence | None) -> Count:
    status = jnp.where(all_finite(y), jnp.int32(Status.OK), jnp.int32(Status.BLOW_UP))
    if convergence is None:
        return status
    return jnp.where(convergence.converged, status, jnp.int32(Status.NOT_CONVERGED))


def _record(carry: Carry, found: Stepped) -> tuple[Count, dict[str, Count]]:
    """Keep the first failure, and count only the steps before it."""
    convergence = found.convergence
    status = jnp.where(carry.status == 0, _status(found.y, convergence), carry.status)
    counts: dict[str, Any] = {"steps": 1}
    if convergence is not None:
        counts |= {"iterations": convergence.iterations, "stalled_steps": convergence.stalled}
    totals = carry.stats.items()
    return status, {name: total + (status == 0) * jnp.int32(counts[name]) for name, total in totals}
