"""The root of a small affine function, by one linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxrom.core.products import matmul
from jaxrom.core.tangents import Vector
from jaxrom.nonlinear.damped import Root


def solve_affine(matrix: Float[Array, "n n"], offset: Vector) -> Root:
    """offset + matrix x = 0."""
    x, pivots = _eliminate(matrix, -offset)
    pivots, eps = jax.lax.stop_gradient(abs(pivots)), jnp.finfo(matrix.dtype).eps
    error = eps * pivots.max() / pivots.min()
    singular = ~(len(offset) * error < 1e-2)
    residual = jnp.sqrt(jnp.mean(jnp.where(singular, offset, offset + matmul(matrix, x)) ** 2))
    converged = ~singular & jnp.isfinite(residual)
    x = jnp.where(singular, 0, x)
    return Root(x, converged, jnp.int32(1), residual, error, jnp.zeros_like(error), singular)


@jax.custom_jvp
def _eliminate(matrix: Float[Array, "n n"], b: Vector) -> tuple[Vector, Vector]:
    """The solution and the pivots. With b as a last column, LU permutes and substitutes it too."""
    factors = jax.lax.linalg.lu(jnp.column_stack([matrix, b]))[0]
    return solve_triangular(factors[:, :-1], factors[:, -1]), jnp.diagonal(factors)


@_eliminate.defjvp
def _eliminate_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (matrix, _), (d_matrix, d_b) = primals, tangents
    x, pivots = _eliminate(*primals)
    d_x = jnp.linalg.solve(matrix, d_b - matmul(d_matrix, x))
    return (x, pivots), (d_x, jnp.zeros_like(pivots))
