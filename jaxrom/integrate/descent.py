"""The safeguarded iteration that Newton and Gauss–Newton share.

optimistix has no line search for roots and no inexact inner solves, and both are needed here: APG
on an upwind flux is discontinuous, and solving each linear system in full costs several times more.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.core.tangents import Vector
from jaxrom.core.types import Flag

Residual = Float[Array, " rows"]
Scalar = Float[Array, ""]
Value = TypeVar("Value")


class Equations(NamedTuple):
    """One implicit step, on real vectors."""

    residual: Callable[[Vector], Residual]
    metric: Callable[[Residual], Residual]
    precondition: Callable[[Vector, Vector], Vector]
    known: Residual  # The residual's constant term, which sets the size of its round-off.
    start: Vector  # The state before the step.
    guess: Vector


class Settings(NamedTuple):
    dense: bool
    rtol: float
    max_iterations: int


class LocalModel(NamedTuple):
    """What a method knows at one point."""

    merit: Scalar
    noise: Scalar  # Changes in the merit below this are round-off.
    # Given the tolerance: a step, and whether its linear system was solved.
    propose: Callable[[Scalar], tuple[Vector, Flag]]


class Iterate(NamedTuple):
    x: Vector
    merit: Scalar
    step: Vector
    length: Scalar  # The fraction of the step to try next.
    solved: Flag
    iterations: Int[Array, ""]
    finished: Flag
    stalled: Flag  # It finished because the merit would fall no further.


def tolerance(equations: Equations, rtol: float, x: Vector) -> Scalar:
    """Relative to the step's own change, so that the total error does not grow as Δt shrinks."""
    round_off = 4 * jnp.finfo(x.dtype).eps * jnp.linalg.norm(x)
    return rtol * jnp.linalg.norm(x - equations.start) + round_off


def descend(
    local_model: Callable[[Vector], LocalModel], equations: Equations, settings: Settings
) -> Iterate:
    """Take proposed steps, halving any that does not lower the merit, until they are negligible.

    The line search is part of the main loop, so the model is compiled once.
    """

    def iterate(last: Iterate) -> Iterate:
        trial = last.x + last.length * last.step
        model = local_model(trial)
        accept = jnp.isfinite(model.merit) & (model.merit <= last.merit + model.noise)
        x = jnp.where(accept, trial, last.x)
        limit = tolerance(equations, settings.rtol, x)
        step, solved = run_if(accept, lambda: model.propose(limit), (last.step, last.solved))
        length = jnp.where(accept, 1, last.length / 2)
        merit = jnp.where(accept, model.merit, last.merit)
        size = jnp.linalg.norm(step)
        negligible = ~(length * size > limit)
        # Where round-off hides the merit's change, only shrinking steps show progress. Without
        # them the iterates are hopping across a kink.
        hopping = accept & (merit >= last.merit - model.noise)
        hopping &= size > 0.9 * jnp.linalg.norm(last.step)
        finished = negligible | hopping
        stalled = jnp.where(negligible, ~accept, hopping)
        return Iterate(x, merit, step, length, solved, last.iterations + 1, finished, stalled)

    # The guess is tried as a step, so one that leaves the model's domain is shortened too.
    start, no = equations.start, jnp.array(False)
    infinity, one = jnp.array(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    first = Iterate(start, infinity, equations.guess - start, one, no, jnp.int32(0), no, no)
    last = jax.lax.while_loop(
        lambda it: ~it.finished & (it.iterations < settings.max_iterations), iterate, first
    )
    return last._replace(x=jnp.where(last.stalled, last.x, last.x + last.step))


def run_if(condition: Flag, compute: Callable[[], Value], default: Value) -> Value:
    """`lax.cond` as a loop of at most one pass: under `vmap`, `cond` would copy the basis."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), compute()), (condition, default)
    )[1]
