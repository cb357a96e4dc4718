"""The safeguarded iteration that Newton and Gauss–Newton share.

optimistix has no line search for roots, which APG on an upwind flux needs, as it is discontinuous.
With lineax inside, its steps also take 1.7 to 4.8 times as long, as measured by
benchmarks/speed/solver_libraries.py.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrom.core.tangents import Vector
from jaxrom.core.types import Count, Flag

Residual = Float[Array, " rows"]
Scalar = Float[Array, ""]
ActiveSet: TypeAlias = Bool[Array, " n"] | None  # None for all.
Value = TypeVar("Value")


class Equations(NamedTuple):
    """One implicit step, on real vectors."""

    residual: Callable[[Vector], Residual]
    metric: Callable[[Residual], Residual]
    precondition: Callable[[Vector, Vector], Vector]
    # For each unknown, the size of the values that share its unit. None if all share one.
    typical_sizes: Callable[[Vector], Vector | None]
    known: Residual  # The state on the residual's rows, which sets the size of its round-off.
    start: Vector  # The state before the step.
    guess: Vector
    nearly_inverted: bool = False  # Whether `precondition` is known to be near the true inverse.


class Settings(NamedTuple):
    dense: bool
    rtol: float
    max_iterations: int
    sparsity: Any = None  # A `Sparsity`, for sparse factors. With neither, a Krylov solver serves.
    exact_jacobian: bool = True


def default_rtol(like: Array) -> float:
    return 1e-8 if jnp.finfo(like.dtype).bits == 64 else 1e-4


class Convergence(NamedTuple):
    """How the equations were solved."""

    converged: Flag
    stalled: Flag
    iterations: Count


class LocalModel(NamedTuple):
    """What a method knows at one point."""

    merit: Scalar
    noise: Scalar  # Changes in the merit below this are round-off.
    defect: Vector  # What is left of each unknown's equation, in that unknown's unit.
    # A step, and whether its linear system was solved.
    propose: Callable[["Tolerance"], tuple[Vector, Flag]]


# A method, given a point and the active unknowns.
Method = Callable[[Vector, ActiveSet], LocalModel]


class Tolerance(NamedTuple):
    # Relative to the step's own change, so that the total error does not grow as Δt shrinks.
    wanted: Scalar
    round_off: Scalar

    @classmethod
    def at(cls, x: Vector, start: Vector, rtol: float, active: ActiveSet) -> "Tolerance":
        round_off = 4 * jnp.finfo(x.dtype).eps * norm(x, active)
        return cls(rtol * norm(x - start, active), round_off)

    @property
    def total(self) -> Scalar:
        return self.wanted + self.round_off


class Iterate(NamedTuple):
    x: Vector
    merit: Scalar
    defect: Vector
    step: Vector
    length: Scalar  # The fraction of the step to try next.
    solved: Flag
    iterations: Int[Array, ""]
    finished: Flag
    stalled: Flag  # It finished because the merit would fall no further.


def masked(active: ActiveSet, vector: Vector) -> Vector:
    return vector if active is None else jnp.where(active, vector, 0)


def norm(vector: Vector, active: ActiveSet = None) -> Scalar:
    return jnp.linalg.norm(masked(active, vector))


def descend(
    method: Method,
    equations: Equations,
    settings: Settings,
    span: tuple[Vector, Vector],
    active: ActiveSet,
) -> Iterate:
    """Take proposed steps, halving any that does not lower the merit, until they are negligible.

    `span` is a safe point and a guess. The line search is part of the main loop, so the model is
    compiled once.
    """

    def iterate(last: Iterate) -> Iterate:
        trial = last.x + last.length * last.step
        model = method(trial, active)
        accept = jnp.isfinite(model.merit) & (model.merit <= last.merit + model.noise)
        x = jnp.where(accept, trial, last.x)
        limit = Tolerance.at(x, equations.start, settings.rtol, active)
        step, solved = run_if(accept, lambda: model.propose(limit), (last.step, last.solved))
        length = jnp.where(accept, 1, last.length / 2)
        merit = jnp.where(accept, model.merit, last.merit)
        defect = jnp.where(accept, model.defect, last.defect)
        size = norm(step, active)
        negligible = ~(length * size > limit.total)
        # Where round-off hides the merit's change, only shrinking steps show progress. Without
        # them the iterates are oscillating across a kink.
        oscillating = accept & (merit >= last.merit - model.noise)
        oscillating &= size > 0.9 * norm(last.step, active)
        finished = negligible | oscillating
        stalled = jnp.where(negligible, ~accept, oscillating)
        count = last.iterations + 1
        return Iterate(x, merit, defect, step, length, solved, count, finished, stalled)

    # The guess is tried as a step, so one that leaves the model's domain is shortened too.
    (start, guess), no = span, jnp.array(False)
    infinity, one = jnp.array(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    unknown = jnp.zeros_like(start)
    first = Iterate(start, infinity, unknown, guess - start, one, no, jnp.int32(0), no, no)
    last = jax.lax.while_loop(
        lambda it: ~it.finished & (it.iterations < settings.max_iterations), iterate, first
    )
    return last._replace(x=jnp.where(last.stalled, last.x, last.x + last.step))


def run_if(condition: Flag, compute: Callable[[], Value], default: Value) -> Value:
    """`lax.cond` as a loop of at most one pass: under `vmap`, `cond` would copy the basis."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), compute()), (condition, default)
    )[1]
