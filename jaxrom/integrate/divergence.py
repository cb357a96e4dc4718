"""Telling a scheme that has diverged, and stayed finite, from a solution that really grows.

A state that has grown greatly is made of whatever grew. If the equation made it grow, one step from
it and two half steps agree. If the scheme did, they differ by about as much as the state itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrom.core.trees import index_leaves, stop_gradient, subtract
from jaxrom.core.types import Args, Flag, State, Time
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.retimed import AbstractRetimed
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step, Stepped
from jaxrom.runtime.stale import watched

# Only growth by these factors, since the middle of the run or since its start, is looked into.
# Whatever grows more slowly than t³ never pays for the check.
_SINCE_MIDDLE, _SINCE_START = 10.0, 1e4
# The gap of Euler's steps on a true exponential reaches this only at λΔt = 2.
_LARGEST_GAP = 0.25
# At one phase of an oscillation, the gap may lie all in a variable of a small unit.
_COMPARISONS = 2


def size_of(y: State) -> Float[Array, ""]:
    sizes = [jnp.max(abs(leaf), initial=0) for leaf in jax.tree.leaves(y)]
    return jax.lax.stop_gradient(jnp.max(jnp.array(sizes)))


def has_grown(start: Any, middle: Any, end: Any) -> Flag:
    """From the sizes of three states. A start from rest says nothing."""
    return (end > _SINCE_MIDDLE * middle) | ((start > 0) & (end > _SINCE_START * start))


class _AtFixedTime(AbstractRetimed):
    """A forcing that jumps within the step would part the two results too."""

    t: Time

    def time(self, t: ArrayLike) -> Time:
        return self.t


def has_diverged(
    model: AbstractModel, scheme: AbstractScheme, t: Time, dt: Time, y: State, args: Args
) -> Flag:
    """Whether the scheme fails to follow the equation from `y`, at that step."""
    model, t, dt, y, args = stop_gradient((model, t, dt, y, args))
    model = model.bind(args)
    y, model_state = model.enter(y)

    def step_from(y: State, dt: Time) -> Step:
        return Step(jnp.int32(0), t, dt, (y,) * scheme.history_length, True)

    frozen = _AtFixedTime(model.during(model_state).for_step(scheme, step_from(y, dt), args), t)

    # One loop takes the whole step and both halves, so that the step is compiled once.
    def compare(y: State, _: None) -> tuple[State, tuple[Array, Array]]:
        def advance(latest: State, number: Array) -> tuple[State, State]:
            start = jax.tree.map(lambda new, old: jnp.where(number == 2, new, old), latest, y)
            step = step_from(start, jnp.where(number == 0, dt, dt / 2))
            step = step._replace(carried=watched(scheme.start, frozen, step, args))
            end = Stepped(*watched(scheme.step, frozen, step, args)).y
            return end, end

        halves, ends = jax.lax.scan(advance, y, jnp.arange(3))
        whole = index_leaves(ends, 0)
        return whole, (size_of(subtract(whole, halves)), size_of((y, whole, halves)))

    _, (gaps, sizes) = jax.lax.scan(compare, y, length=_COMPARISONS)
    return ~(jnp.isfinite(gaps).all() & (gaps <= _LARGEST_GAP * sizes).all())
