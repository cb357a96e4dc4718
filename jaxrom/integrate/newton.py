"""Newton's method for an implicit step, with a dense Jacobian or Jacobian-free."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxrom.core.tangents import dense_jacobian, linearize
from jaxrom.integrate.descent import (
    Equations,
    Flag,
    LocalModel,
    Scalar,
    Settings,
    Vector,
    descend,
    run_if,
    tolerance,
)
from jaxrom.integrate.krylov import gmres
from jaxrom.integrate.scheme import Convergence

# How far GMRES reduces the residual in each iteration.
FORCING = 1e-3
# A right-hand side that jumps may have no root at all: the residual jumps across zero. The point
# at the jump is accepted if the residual there is below this fraction of the step's change.
JUMP_TOLERANCE = 1e-2


def condition(equations: Equations) -> Callable[[Vector], Vector]:
    """The function that is zero at the solution."""
    return equations.residual


def solve(equations: Equations, settings: Settings) -> tuple[Vector, Convergence]:
    def local_model(x: Vector) -> LocalModel:
        r, tangent = linearize(equations.residual, x)
        size = jnp.linalg.norm(r)

        def dense_step() -> Vector:
            return jnp.linalg.solve(dense_jacobian(tangent, x), -r)

        def propose(limit: Scalar) -> tuple[Vector, Flag]:
            if settings.dense:
                step = run_if(size > limit, dense_step, jnp.zeros_like(x))
                return step, jnp.isfinite(step).all()
            target = jnp.where(size > limit, jnp.maximum(FORCING * size, limit / 2), size)
            return gmres(tangent, -r, target, lambda v: equations.precondition(x, v))

        return LocalModel(size, jnp.zeros_like(size), propose)

    last = descend(local_model, equations, settings)
    at_jump = last.merit <= tolerance(equations, JUMP_TOLERANCE, last.x)
    converged = last.finished & last.solved & (~last.stalled | at_jump)
    return last.x, Convergence(converged, last.stalled, last.iterations)
