"""A consistent state of M ẋ = R(x): the limit of an implicit Euler step as its length h goes to 0.

That keeps M x, and solves the constraints for the rest, wherever in M they lie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrom.core.tangents import Operator, Vector, linearize
from jaxrom.core.types import Flag
from jaxrom.nonlinear.damped import RootProblem, damped_newton, probe_like, weights_of
from jaxrom.nonlinear.descent import Scalar, Settings
from jaxrom.nonlinear.implicit_derivative import with_implicit_derivative
from jaxrom.nonlinear.linear import factor

# Each pass takes back the motion of the last, which leaves an error of (λh) to this power.
_PASSES = 3


class Consistent(NamedTuple):
    """`x` is NaN if none was found."""

    x: Vector
    has_moved: Flag


def consistent_state(
    problem: RootProblem, given: Vector, settings: Settings, differentiable: bool
) -> Consistent:
    h = _short_time(problem, given)

    def one_pass(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Vector]:
        guess, start = carry

        def residual(x: Vector) -> Vector:
            return problem.function(x) - problem.mass(x - start) / h

        step = RootProblem(residual, problem.sizes, origin=start)
        found = jax.lax.stop_gradient(damped_newton(step, jax.lax.stop_gradient(guess), settings))
        x = jnp.where(found.converged, found.x, jnp.nan)
        if differentiable:
            x = with_implicit_derivative(residual, x, problem.precondition, settings)
        return (x, start - (x - given)), x

    _, passes = jax.lax.scan(one_pass, (given, given), length=_PASSES)
    x, (first, last) = passes[-1], jax.lax.stop_gradient((passes[0] - given, passes[-1] - given))
    # What only the step moved is put back to the last bit.
    is_free = ~(abs(last) <= _shortness(given) ** 1.25 * abs(first))
    x += jax.lax.stop_gradient(jnp.where(is_free, 0, given - x))
    is_large = problem.sizes(jnp.where(is_free, last, 0)) > 100 * settings.rtol * problem.sizes(x)
    return Consistent(x, is_large.any())


def has_high_index(problem: RootProblem, x: Vector, settings: Settings) -> Flag:
    """Whether (M − hJ)⁻¹M grows as h shrinks. For an index of one it has a limit."""
    _, tangent = linearize(problem.function, x)
    weights = weights_of(problem.sizes(x))
    pushed = problem.mass(probe_like(weights))

    def response(h: Scalar) -> Vector:
        return factor(lambda v: problem.mass(v) - h * tangent(v), x, settings)(pushed) / weights

    steps = _short_time(problem, x) * jnp.array([100, 10, 1], x.dtype)
    responses = jax.lax.map(response, steps)
    before, after = jnp.linalg.norm(jnp.diff(responses, axis=0), axis=1)
    noise = _shortness(x) ** 1.25 * jnp.linalg.norm(responses[-1])
    return ~(after <= jnp.maximum(2 * before, noise))


def _shortness(like: Vector) -> float:
    """λh. A constraint that is no row of zeros in M is seen only through terms of this size."""
    return float(jnp.finfo(like.dtype).eps) ** 0.25


def _short_time(problem: RootProblem, x: Vector) -> Scalar:
    """Short beside every time scale of the differential equations."""
    x = jax.lax.stop_gradient(x)
    value, tangent = linearize(problem.function, x)
    probes = [probe_like(weights_of(problem.sizes(x)), seed) for seed in (0, 1)]

    def magnitude(operator: Operator) -> Vector:
        return abs(operator(probes[0])) + abs(operator(probes[1]))

    inertia, force = magnitude(problem.mass), magnitude(tangent)
    times = jnp.where(inertia > 0, inertia / force, jnp.inf)
    # With no such scale, the time in which the state would move by its own size.
    moving = jnp.min(jnp.where(inertia > 0, inertia / abs(value), jnp.inf))
    time = jnp.where(jnp.isfinite(times.min()), times.min(), moving)
    return jax.lax.stop_gradient(_shortness(x) * jnp.where(jnp.isfinite(time), time, 1))
