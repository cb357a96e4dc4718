"""The inverse of a small matrix, in plain operations.

A call to LAPACK costs more than such an inverse does, and keeps a loop from being one kernel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.products import matmul

Square = Float[Array, "n n"]
SMALL = 48


def inverse(matrix: Square) -> Square:
    return _gauss_jordan(matrix) if len(matrix) <= SMALL else jnp.linalg.inv(matrix)


@jax.custom_jvp
def _gauss_jordan(matrix: Square) -> Square:
    """With partial pivoting. Rows stay where they are, and are put in order at the end."""
    size = len(matrix)
    numbers = jnp.arange(size)

    def eliminate(column: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry  # `pivots` holds each row's column, or −1 while it has none.
        entries = jax.lax.dynamic_index_in_dim(table, column, axis=1, keepdims=False)
        pivot = jnp.argmax(jnp.where(pivots < 0, abs(entries), -1))
        row = jax.lax.dynamic_index_in_dim(table, pivot, keepdims=False) / entries[pivot]
        is_pivot = numbers == pivot
        table = jnp.where(is_pivot[:, None], row, table - entries[:, None] * row)
        return table, jnp.where(is_pivot, column, pivots)

    start = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.full_like(numbers, -1)
    table, pivots = jax.lax.fori_loop(0, size, eliminate, start)
    return table[jnp.argmax(pivots == numbers[:, None], axis=1), size:]


@_gauss_jordan.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    result = _gauss_jordan(*primals)
    return result, -matmul(matmul(result, *tangents), result)
