"""Newton's method for an implicit step, with a dense Jacobian or Jacobian-free."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxrom.core.tangents import Vector, dense_jacobian, linearize
from jaxrom.core.types import Flag
from jaxrom.integrate.descent import (
    Attended,
    Equations,
    Iterate,
    LocalModel,
    Settings,
    Tolerance,
    only,
    run_if,
)
from jaxrom.integrate.krylov import gmres
from jaxrom.integrate.passes import solve_in_passes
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
    def local_model(x: Vector, attended: Attended) -> LocalModel:
        imbalance, tangent = linearize(equations.residual, x)
        r = only(attended, imbalance)
        size = jnp.linalg.norm(r)

        def dense_step() -> Vector:
            return jnp.linalg.solve(dense_jacobian(tangent, x), -r)

        def propose(limit: Tolerance) -> tuple[Vector, Flag]:
            # A residual that is small only beside the state still holds the whole of a small step.
            needed = size > limit.wanted
            if settings.dense:
                step = run_if(needed, dense_step, jnp.zeros_like(x))
                return step, jnp.isfinite(step).all()
            target = jnp.where(needed, jnp.maximum(FORCING * size, limit.wanted / 2), size)
            step, solved = gmres(tangent, -r, target, lambda v: equations.precondition(x, v))
            return step, solved | (size <= limit.total)

        return LocalModel(size, jnp.zeros_like(size), imbalance, propose)

    def is_at_jump(last: Iterate, attended: Attended) -> Flag:
        return last.merit <= Tolerance.at(last.x, equations.start, JUMP_TOLERANCE, attended).total

    return solve_in_passes(local_model, equations, settings, is_at_jump)
