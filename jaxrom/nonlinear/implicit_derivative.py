"""Derivatives of a root, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxrom.core.tangents import Operator, Vector, dense_jacobian
from jaxrom.nonlinear.descent import Settings
from jaxrom.nonlinear.linear import linear_solve


def with_implicit_derivative(
    condition: Callable[[Vector], Vector],
    root: Vector,
    precondition: Callable[[Vector, Vector], Vector],
    settings: Settings,
) -> Vector:
    """`root`, with the derivative that keeps `condition(root)` at zero.

    A derivative has no status to carry a failure, and so is NaN after one.
    """

    def solve_linear(operator: Operator, b: Vector) -> Vector:
        if settings.dense:
            return jnp.linalg.solve(dense_jacobian(operator, b), b)
        return linear_solve(operator, b, settings, lambda v: precondition(root, v))

    return jax.lax.custom_root(condition, root, lambda _, x: x, solve_linear)
