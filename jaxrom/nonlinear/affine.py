"""The root of a small affine function, by one linear solve."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxrom.core.products import matmul
from jaxrom.core.tangents import Vector
from jaxrom.nonlinear.damped import Root


def solve_affine(matrix: Float[Array, "n n"], offset: Vector) -> Root:
    """offset + matrix x = 0."""
    factors, eps = lu_factor(jax.lax.stop_gradient(matrix)), jnp.finfo(matrix.dtype).eps
    x = jax.lax.custom_linear_solve(
        lambda v: matmul(matrix, v),
        -offset,
        lambda _, b: lu_solve(factors, b),
        lambda _, b: lu_solve(factors, b, trans=1),
    )
    pivots = abs(jnp.diagonal(factors[0]))
    error = eps * pivots.max() / pivots.min()
    singular = ~(len(offset) * error < 1e-2)
    residual = jnp.sqrt(jnp.mean(jnp.where(singular, offset, offset + matmul(matrix, x)) ** 2))
    converged = ~singular & jnp.isfinite(residual)
    x = jnp.where(singular, 0, x)
    return Root(x, converged, jnp.int32(1), residual, error, jnp.zeros_like(error), singular)
