"""Newton's method for an implicit step, with a dense Jacobian or Jacobian-free."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxrom.core.tangents import Operator, Vector, dense_jacobian, linearize
from jaxrom.core.types import Flag
from jaxrom.nonlinear.active_set import solve_in_passes
from jaxrom.nonlinear.damped import RootProblem, damped_newton
from jaxrom.nonlinear.descent import (
    ActiveSet,
    Convergence,
    Equations,
    Iterate,
    LocalModel,
    Settings,
    Tolerance,
    masked,
    run_if,
)
from jaxrom.nonlinear.krylov import gmres

# How far GMRES reduces the residual in each iteration.
FORCING = 1e-3
# A right-hand side that jumps may have no root at all: the residual jumps across zero. The point
# at the jump is accepted if the residual there is below this fraction of the step's change.
JUMP_TOLERANCE = 1e-2


def condition(equations: Equations) -> Callable[[Vector], Vector]:
    """The function that is zero at the solution."""
    return equations.residual


def solve_damped(
    equations: Equations, sizes: Operator, settings: Settings
) -> tuple[Vector, Convergence]:
    """For a step with a mass matrix, whose residual is not in the units of the state."""
    problem = RootProblem(
        lambda x: -equations.residual(x),
        sizes,
        equations.start,
        precondition=equations.precondition,
    )
    is_safe = jnp.isfinite(equations.residual(equations.guess)).all()
    root = damped_newton(problem, jnp.where(is_safe, equations.guess, equations.start), settings)
    return root.x, Convergence(root.converged, jnp.array(False), root.iterations)


def solve(equations: Equations, settings: Settings) -> tuple[Vector, Convergence]:
    def local_model(x: Vector, active: ActiveSet) -> LocalModel:
        defect, tangent = linearize(equations.residual, x)
        r = masked(active, defect)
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

        return LocalModel(size, jnp.zeros_like(size), defect, propose)

    def is_at_jump(last: Iterate, active: ActiveSet) -> Flag:
        return last.merit <= Tolerance.at(last.x, equations.start, JUMP_TOLERANCE, active).total

    return solve_in_passes(local_model, equations, settings, is_at_jump)
