"""The fixed-step driver: one compiled loop, whose memory grows with the saves alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrom.core.solution import Solution, Status
from jaxrom.core.trees import all_finite, index_leaves, nan_unless
from jaxrom.core.types import Args, Count, RightHandSide
from jaxrom.integrate.grid import Grid
from jaxrom.integrate.model import KEPT, AbstractModel, ModelState
from jaxrom.integrate.progress import Ticker
from jaxrom.integrate.scheme import AbstractScheme, Convergence, SchemeState, Step, Stepped

# Reverse mode keeps every state between two saves if there are at most this many. Beyond it, it
# keeps about √steps of them and pays one more forward pass.
_STATES_KEPT = 10


class Carry(NamedTuple):
    taken: Count
    history: tuple[PyTree, ...]
    status: Count
    stats: dict[str, Count]
    model_state: ModelState
    scheme_state: SchemeState


Advance = Callable[[Carry], Carry]


def integrate(
    model: AbstractModel,
    y0: PyTree,
    grid: Grid,
    scheme: AbstractScheme,
    args: Args,
    save: RightHandSide,
    differentiable: bool,
    ticker: Ticker | None,
) -> Solution:
    model = model.bind(args)

    def next_step(carry: Carry) -> Step:
        t = grid.ts[0] + carry.taken * grid.dt
        return Step(carry.taken, t, grid.dt, carry.history, differentiable, carry.scheme_state)

    def take_step(carry: Carry) -> Carry:
        found = Stepped(*scheme.step(model.during(carry.model_state), next_step(carry), args))
        if ticker is not None:
            ticker.tick(carry.taken / grid.stops[-1], (carry.taken + 1) / grid.stops[-1])
        history, model_state = model.after_step((found.y, *carry.history[:-1]), carry.model_state)
        status, stats = _record(carry, found.y, found.convergence)
        after = Carry(carry.taken + 1, history, status, stats, model_state, found.carried)
        if model_state is None or found.carried is None:
            return after
        # What the scheme carries is in the old unknowns once the model's state has changed.
        stays = eqx.tree_equal(model_state, carry.model_state)
        return jax.lax.cond(stays, lambda carry: carry, start_scheme, after)

    def start_scheme(carry: Carry) -> Carry:
        state = scheme.start(model.during(carry.model_state), next_step(carry), args)
        return carry._replace(scheme_state=state)

    def save_latest(carry: Carry, t: Array, lag: Array) -> PyTree:
        y = model.leave(grid.interpolate(carry.history, lag), carry.model_state)
        return nan_unless(carry.status == 0, save(t, y, args))

    def reach_and_save(carry: Carry, target: tuple[Array, Array, Array]) -> tuple[Carry, PyTree]:
        t, stop, lag = target
        if grid.longest is None:
            carry = jax.lax.while_loop(
                lambda carry: (carry.taken < stop) & (carry.status == 0), take_step, carry
            )
        else:
            carry = _reversible_steps(take_step, carry, None if grid.even else stop, grid.longest)
        return carry, save_latest(carry, t, lag)

    zero = jnp.int32(0)
    counters = ["steps", "iterations", "stalled_steps"] if scheme.iterates else ["steps"]
    unknowns, model_state = model.enter(y0)
    history = (unknowns,) * max(scheme.history_length, grid.points)
    first = Carry(
        zero, history, _status(y0, None), dict.fromkeys(counters, zero), model_state, None
    )
    first = start_scheme(first)
    targets = grid.ts, grid.stops, grid.lags
    if grid.even:  # The first save is the one that takes no step.
        last, later = jax.lax.scan(reach_and_save, first, index_leaves(targets, slice(1, None)))
        start = save_latest(first, grid.ts[0], grid.lags[0])
        ys = jax.tree.map(lambda y, ys: jnp.concatenate([jnp.asarray(y)[None], ys]), start, later)
    else:
        last, ys = jax.lax.scan(reach_and_save, first, targets)
    stats = last.stats | {"t_reached": grid.ts[0] + last.stats["steps"] * grid.dt}
    stats |= {"order": jnp.int32(scheme.order), "scheme": jnp.int32(scheme.code())}
    return Solution(grid.ts, ys, status=last.status, stats=stats)


def _status(y: PyTree, convergence: Convergence | None) -> Count:
    status = jnp.where(all_finite(y), jnp.int32(Status.OK), jnp.int32(Status.BLOW_UP))
    if convergence is None:
        return status
    return jnp.where(convergence.converged, status, jnp.int32(Status.NOT_CONVERGED))


def _record(
    carry: Carry, y: PyTree, convergence: Convergence | None
) -> tuple[Count, dict[str, Count]]:
    """Keep the first failure, and count only the steps before it."""
    status = jnp.where(carry.status == 0, _status(y, convergence), carry.status)
    counts: dict[str, Any] = {"steps": 1}
    if convergence is not None:
        counts |= {"iterations": convergence.iterations, "stalled_steps": convergence.stalled}
    stats = {
        name: total + (status == 0) * jnp.int32(counts[name]) for name, total in carry.stats.items()
    }
    return status, stats


def _reversible_steps(take_step: Advance, carry: Carry, stop: Count | None, longest: int) -> Carry:
    """Step until `stop`, in loops of fixed length that reverse mode can pass through.

    With no `stop`, take all `longest` steps, and spare a `cond`, in which XLA copies the basis.
    """
    chunk = longest if longest <= _STATES_KEPT else math.isqrt(longest)
    exact = stop is None and longest % max(chunk, 1) == 0
    end = carry.taken + longest if stop is None else stop

    def repeat(body: Advance, count: int, policy: Any) -> Advance:
        def checkpoint(function: Advance) -> Advance:
            return jax.checkpoint(function, prevent_cse=False, policy=policy)

        def guarded(carry: Carry) -> Carry:
            # The status is left out of the test: under `vmap` it would turn `cond` into `select`.
            # The inner checkpoint keeps the body's intermediates from being copied out of `cond`.
            return jax.lax.cond(carry.taken < end, checkpoint(body), lambda c: c, carry)

        each = checkpoint(body if exact else guarded)
        return lambda c: jax.lax.scan(lambda c, _: (each(c), None), c, length=count)[0]

    steps = repeat(take_step, chunk, jax.checkpoint_policies.save_only_these_names(KEPT))
    return (steps if chunk == longest else repeat(steps, math.ceil(longest / chunk), None))(carry)
