"""Solving a step for unknowns of very unlike sizes.

A norm sees only the largest. So once it is met, the iteration goes on with the norm taken over just
those unknowns that are still far from their own tolerance, which brings the next largest into view.
No scale has to be known beforehand, and none can be zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxrom.core.tangents import Vector
from jaxrom.core.types import Count, Flag
from jaxrom.nonlinear.descent import (
    ActiveSet,
    Convergence,
    Equations,
    Iterate,
    Method,
    Settings,
    Tolerance,
    descend,
    norm,
)

# This ends the passes in the tail of a front, where ever smaller values go on without end.
_MOST_PASSES = 5
# Unknowns whose change is within this factor of the usual are served well enough by the norm.
_SCALE_RATIO = 100
# An unknown whose error is over this part of its change has not been solved for at all.
_UNSOLVED_FRACTION = 0.01

# Whether a pass that stalled has found the step all the same.
AcceptStall = Callable[[Iterate, ActiveSet], Flag]


class _Pass(NamedTuple):
    x: Vector
    active: Bool[Array, " n"]
    # The unknowns that start again: the last pass did not control their error, and may have led
    # them towards another root.
    restart: Bool[Array, " n"]
    convergence: Convergence
    number: Count


def solve_in_passes(
    method: Method, equations: Equations, settings: Settings, accept_stall: AcceptStall
) -> tuple[Vector, Convergence]:
    start, no = equations.start, jnp.array(False)

    def run(span: tuple[Vector, Vector], active: ActiveSet) -> tuple[Iterate, Flag]:
        last = descend(method, equations, settings, span, active)
        return last, last.finished & last.solved & (~last.stalled | accept_stall(last, active))

    if jax.eval_shape(equations.typical_sizes, start) is None:
        last, converged = run((start, equations.guess), None)
        return last.x, Convergence(converged, last.stalled, last.iterations)

    def next_pass(before: _Pass) -> _Pass:
        safe, guess = (jnp.where(before.restart, x, before.x) for x in (start, equations.guess))
        last, converged = run((safe, guess), before.active)
        # An unknown that is at the round-off level of its neighbours cannot be found any better.
        is_noise = norm(last.step) <= Tolerance.at(last.x, start, 0, None).round_off
        converged |= (before.number > 0) & is_noise
        so_far = before.convergence
        stalled = jnp.where(before.number == 0, last.stalled, so_far.stalled)
        convergence = Convergence(converged, stalled, so_far.iterations + last.iterations)
        active, restart = _next_active_set(equations, settings.rtol, before, last)
        return _Pass(last.x, active & ~last.stalled, restart, convergence, before.number + 1)

    def goes_on(latest: _Pass) -> Flag:
        return latest.convergence.converged & latest.active.any() & (latest.number < _MOST_PASSES)

    initial, everything = Convergence(~no, no, jnp.int32(0)), jnp.ones(start.shape, bool)
    first = _Pass(start, everything, everything, initial, jnp.int32(0))
    final = jax.lax.while_loop(goes_on, next_pass, first)
    return final.x, final.convergence


def _next_active_set(
    equations: Equations, rtol: float, before: _Pass, last: Iterate
) -> tuple[Array, Array]:
    """The next pass's `active` and `restart`."""

    def typical(values: Vector) -> Vector:
        sizes = equations.typical_sizes(values)
        assert sizes is not None
        return sizes

    x, active, change = last.x, before.active, last.x - equations.start
    own = _SCALE_RATIO * rtol * typical(change) + 8 * jnp.finfo(x.dtype).eps * typical(x)
    met = Tolerance.at(x, equations.start, rtol, active).total / jnp.sqrt(active.sum())
    error = typical(jnp.maximum(abs(last.defect), abs(last.step)))
    small_scale = active & (own < met) & (error > own)
    # Moving small-scale unknowns may move the others beyond the range of their linearisation.
    limit = Tolerance.at(x, equations.start, rtol**0.5, ~active).total
    disturbed = norm(x - before.x, ~active) > limit
    return small_scale | disturbed, small_scale & (error > _UNSOLVED_FRACTION * typical(change))
