"""Damped Newton, for equations whose units are not those of their unknowns.

A steady state, or a step with a mass matrix, has a residual whose size says nothing of the error.
So steps are judged by Deuflhard's natural monotonicity test: the next correction, by the same
factors, must be shorter than the step. No scaling of the equations changes that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.tangents import Operator, Vector, linearize
from jaxrom.core.types import Count, Flag
from jaxrom.nonlinear.descent import Scalar, Settings
from jaxrom.nonlinear.linear import Solver, factor

_SHORTEST = 2.0**-12
# A residual is small at this part of the largest that was met.
_RESIDUAL_DROP = 1e-4
# A step within this many tolerances is taken untested, as round-off may fail the test.
_NEGLIGIBLE = 1e3
# The pseudo-time step grows by this factor after a success, and shrinks by it after a failure.
_GROWTH = 4.0


class RootProblem(NamedTuple):
    """function(x) = 0, on real vectors.

    Attributes:
        sizes: For each entry of a vector, the size of its variable in that vector.
        origin: The tolerance is relative to the distance from it.
        mass: In pseudo-time, mass(ẋ) = function(x).
    """

    function: Operator
    sizes: Operator
    origin: Vector | float = 0.0
    mass: Operator = lambda v: v
    precondition: Callable[[Vector, Vector], Vector] = lambda x, v: v


class Root(NamedTuple):
    """An iterate.

    Attributes:
        residual: The root mean square of the function there.
        error: The largest correction that is left, over the size of its variable.
        shift: σ, the inverse of the pseudo-time step. It is 0 for Newton's method.
        singular: Whether the Jacobian was, at the last step of Newton's method.
    """

    x: Vector
    converged: Flag
    iterations: Count
    residual: Scalar
    error: Scalar
    shift: Scalar
    singular: Flag


class _Attempt(NamedTuple):
    length: Scalar
    residual: Vector
    correction: Vector
    contraction: Scalar


def damped_newton(
    problem: RootProblem, guess: Vector, settings: Settings, time_sign: Scalar | float = 0.0
) -> Root:
    """With a `time_sign` of ±1, implicit Euler steps in pseudo-time, which grow into Newton's.

    Those keep whatever the equation conserves.
    """
    sizes, rtol, eps = problem.sizes, settings.rtol, float(jnp.finfo(guess.dtype).eps)
    # A root at zero has no size of its own. A wild guess must not set a loose one.
    least = rtol * jnp.minimum(sizes(guess - problem.origin), 1)
    in_time = jnp.asarray(time_sign != 0)

    def iterate(carry: tuple[Root, Vector, Flag]) -> tuple[Root, Vector, Flag]:
        last, largest, _ = carry
        value, tangent = linearize(problem.function, last.x)
        probe = probe_like(weights_of(sizes(last.x)))
        fastest = jnp.linalg.norm(tangent(probe)) / jnp.linalg.norm(problem.mass(probe))
        fastest = jnp.where(jnp.isfinite(fastest) & (fastest > 0), fastest, 1)
        # A smaller shift would be lost in the round-off of a singular Jacobian.
        smallest = 4 * eps**0.5 * fastest
        shift = jnp.where(last.iterations == 0, fastest, jnp.maximum(abs(last.shift), smallest))
        shift *= time_sign

        def matrix(v: Vector) -> Vector:
            return shift * problem.mass(v) - tangent(v)

        solve = factor(matrix, last.x, settings, lambda v: problem.precondition(last.x, v))
        step = solve(value)
        weights = weights_of(jnp.maximum(sizes(last.x), sizes(last.x + step)))
        is_negligible = jnp.all(sizes(step) <= _NEGLIGIBLE * rtol * weights)

        def attempt(length: Scalar) -> _Attempt:
            residual = problem.function(last.x + length * step)
            correction = solve(residual - length * shift * problem.mass(step))
            contraction = jnp.linalg.norm(correction / weights) / jnp.linalg.norm(step / weights)
            return _Attempt(length, residual, correction, contraction)

        def passes(tried: _Attempt) -> Flag:
            is_monotone = tried.contraction <= 1 - tried.length / 4
            return jnp.isfinite(tried.correction).all() & (is_monotone | is_negligible)

        shortest = jnp.where(in_time | ~jnp.isfinite(step).all(), 1, _SHORTEST)
        unknown = jnp.full_like(step, jnp.nan)
        tried = jax.lax.while_loop(
            lambda tried: ~passes(tried) & (tried.length > shortest),
            lambda tried: attempt(tried.length / 2),
            _Attempt(jnp.full((), 2, step.dtype), unknown, unknown, unknown[0]),
        )
        # Past an unstable eigenvalue, a long implicit step runs against the flow.
        is_backward = time_sign * jnp.vdot(problem.mass(step), value) < 0
        accepted = passes(tried) & ~(is_backward & (tried.contraction > 0.1) & ~is_negligible)
        x = jnp.where(accepted, last.x + tried.length * step, last.x)
        residual = jnp.where(accepted, tried.residual, value)

        probe = probe_like(weights)
        response, residuals = matrix(probe), sizes(residual)
        singular = ~in_time & is_singular(solve, probe, response, settings)
        largest = jnp.maximum(largest, sizes(value))
        is_round_off = (residuals <= eps**0.8 * sizes(response)) & jnp.isfinite(response).all()
        errors, scales = (
            sizes(jnp.where(in_time, step, tried.correction)),
            sizes(x - problem.origin),
        )
        is_stuck = is_round_off & (errors >= sizes(step) / 2) & is_negligible
        is_close = (errors <= rtol * (scales + least) + 4 * eps * sizes(x)) | is_stuck
        is_solved = is_round_off | (~in_time & (residuals <= _RESIDUAL_DROP * largest))
        converged = accepted & (tried.length == 1) & jnp.all(is_close & is_solved)
        converged &= jnp.where(in_time, abs(shift) <= smallest, ~singular)

        growth = jnp.where(accepted, jnp.where(tried.contraction > 0.25, 1.5, _GROWTH), 1 / _GROWTH)
        found = Root(
            x=jnp.where(converged & ~in_time, x + tried.correction, x),
            converged=converged,
            iterations=last.iterations + 1,
            residual=jnp.sqrt(jnp.mean(residual**2)),
            error=jnp.max(errors / weights),
            shift=shift / jnp.where(converged, 1, growth).astype(shift.dtype),
            singular=singular,
        )
        is_lost = ~jnp.isfinite(value).all() | (~in_time & (~accepted | singular))
        return found, largest, converged | is_lost

    first = unsolved(guess), jnp.zeros_like(guess), jnp.array(False)
    return jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0].iterations < settings.max_iterations), iterate, first
    )[0]


def find_root(problem: RootProblem, guess: Vector, settings: Settings) -> Root:
    """Newton's method, and where that fails pseudo-time, which Newton's method then finishes.

    Time runs forward first, and then backward, for a residual that is written with the other sign.
    The stages are one loop, so that they compile once.
    """
    signs = jnp.array([0, 1, 0, -1, 0], guess.dtype)

    def stage(carry: tuple[Array, Root, Vector]) -> tuple[Array, Root, Vector]:
        number, best, latest = carry
        found = damped_newton(
            problem, jnp.where(signs[number] == 0, latest, guess), settings, signs[number]
        )
        is_better = found.converged | (~best.converged & ~(found.residual >= best.residual))
        is_better &= jnp.isfinite(found.residual) | (number == 0)
        kept = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, best)
        singular = jnp.where(signs[number] == 0, found.singular, best.singular)
        kept = kept._replace(iterations=best.iterations + found.iterations, singular=singular)
        return number + 1, kept, found.x

    def goes_on(carry: tuple[Array, Root, Vector]) -> Flag:
        number, best, _ = carry
        return (number < len(signs)) & (~best.converged | (number % 2 == 0))

    return jax.lax.while_loop(goes_on, stage, (jnp.int32(0), unsolved(guess), guess))[1]


def unsolved(x: Vector) -> Root:
    no, infinity = jnp.array(False), jnp.full((), jnp.inf, x.dtype)
    return Root(x, no, jnp.int32(0), infinity, infinity, jnp.zeros((), x.dtype), no)


def weights_of(sizes: Vector) -> Vector:
    """The same sizes, but none so small that it would magnify the round-off of the others."""
    largest = jnp.max(sizes)
    return jnp.maximum(
        sizes, jnp.where(largest > 0, jnp.finfo(sizes.dtype).eps ** 0.5 * largest, 1)
    )


def probe_like(weights: Vector, seed: int = 0) -> Vector:
    """A rough vector of about these sizes."""
    rng, size = np.random.default_rng(seed), weights.size
    return weights * (rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size)).astype(weights.dtype)


def is_singular(solve: Solver, probe: Vector, response: Vector, settings: Settings) -> Flag:
    """Whether the factors fail to give back a vector from its image.

    GMRES has none. Its steps lie in the range of the matrix, and so conserve what they should.
    """
    if not settings.dense and settings.sparsity is None:
        return jnp.array(False)
    allowed = 1e-4 if probe.dtype == jnp.float64 else 0.1
    return ~(jnp.sqrt(jnp.mean((solve(response) / probe - 1) ** 2)) <= allowed)
