"""Gauss–Newton for a least-squares step, with a dense Jacobian or Jacobian-free."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxrom.core.products import inner
from jaxrom.core.tangents import Vector, dense_jacobian, has_tangent
from jaxrom.core.types import Flag
from jaxrom.nonlinear.active_set import solve_in_passes
from jaxrom.nonlinear.descent import (
    ActiveSet,
    Convergence,
    Equations,
    LocalModel,
    Settings,
    Tolerance,
    masked,
    run_if,
)
from jaxrom.nonlinear.krylov import conjugate_gradients

# How far CG reduces the gradient in each iteration. Gauss–Newton itself converges only linearly
# when the residual is not zero, so a tighter inner solve is wasted.
FORCING = 3e-2


def condition(equations: Equations) -> Callable[[Vector], Vector]:
    """The function that is zero at the solution: the gradient of ½‖A r‖²."""

    def gradient(x: Vector) -> Vector:
        r, pull_back = jax.vjp(equations.residual, x)
        return pull_back(equations.metric(r))[0]

    return gradient


def solve(equations: Equations, settings: Settings) -> tuple[Vector, Convergence]:
    if not has_tangent(equations.residual, equations.start):
        raise TypeError(
            "LSPG needs the right-hand side's jvp, which custom_vjp and callbacks do not have. "
            'Give it one with jax.custom_jvp, or use APG with tangent="finite-difference".'
        )
    metric = equations.metric
    state_size = jnp.sqrt(inner(equations.known, metric(equations.known)))

    def local_model(x: Vector, active: ActiveSet) -> LocalModel:
        r, tangent = jax.linearize(equations.residual, x)
        weighted, transpose = metric(r), jax.linear_transpose(tangent, x)
        (gradient,) = transpose(weighted)
        downhill = -masked(active, gradient)

        def by_conjugate_gradients() -> tuple[Vector, Flag]:
            return conjugate_gradients(
                lambda v: transpose(metric(tangent(v)))[0],
                downhill,
                FORCING,
                lambda v: equations.precondition(x, v),
            )

        def propose(limit: Tolerance) -> tuple[Vector, Flag]:
            if settings.dense:
                columns = dense_jacobian(tangent, x).T
                step = cho_solve(cho_factor(inner(columns, jax.vmap(metric)(columns))), downhill)
                return step, jnp.isfinite(step).all()
            if not equations.nearly_inverted:
                return by_conjugate_gradients()
            # A step that is well within the tolerance need not be found exactly.
            rough = equations.precondition(x, downhill)
            needed = ~(jnp.linalg.norm(rough) < limit.wanted / 3)
            return run_if(needed, by_conjugate_gradients, (rough, jnp.array(True)))

        noise = 4 * jnp.finfo(x.dtype).eps * state_size
        # With an inexact Jacobian the iteration's fixed point is no minimum of the residual, and a
        # line search on that would stall short of it.
        merit = inner(r, weighted) if settings.exact_jacobian else inner(downhill, downhill)
        return LocalModel(jnp.sqrt(jnp.abs(merit)), noise, gradient, propose)

    # A stall is no failure here: it is a minimum on a kink, such as an upwind flux has.
    return solve_in_passes(local_model, equations, settings, lambda *_: jnp.array(True))
