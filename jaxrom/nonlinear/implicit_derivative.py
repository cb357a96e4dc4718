"""Derivatives of a converged step, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxrom.core.tangents import Operator, Vector, dense_jacobian
from jaxrom.nonlinear.descent import Settings
from jaxrom.nonlinear.krylov import gmres


def with_implicit_derivative(
    condition: Callable[[Vector], Vector],
    root: Vector,
    precondition: Callable[[Vector, Vector], Vector],
    settings: Settings,
) -> Vector:
    """`root`, with the derivative that keeps `condition(root)` at zero."""

    def forward(v: Vector) -> Vector:
        return precondition(root, v)

    def backward(v: Vector) -> Vector:
        return jax.linear_transpose(forward, root)(v)[0]

    def krylov(operator: Operator, b: Vector, precondition: Operator) -> Vector:
        x, solved = gmres(operator, b, settings.rtol / 100 * jnp.linalg.norm(b), precondition)
        # A derivative has no status to carry a failure, and must not look plausible after one.
        return jnp.where(solved, x, jnp.nan)

    def solve_linear(operator: Operator, b: Vector) -> Vector:
        if settings.dense:
            return jnp.linalg.solve(dense_jacobian(operator, b), b)
        return jax.lax.custom_linear_solve(
            operator,
            b,
            solve=lambda operator, b: krylov(operator, b, forward),
            transpose_solve=lambda operator, b: krylov(operator, b, backward),
        )

    return jax.lax.custom_root(condition, root, lambda _, x: x, solve_linear)
