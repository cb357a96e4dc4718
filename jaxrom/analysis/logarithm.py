"""The real logarithm of a matrix, which JAX lacks."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "n n"]

# Enough for eigenvalues down to 10⁻¹², and for those close to the negative axis.
_SQUARE_ROOTS, _ITERATIONS, _NODES = 6, 30, 12


def matrix_logarithm(matrix: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """By inverse scaling and squaring, and whether it exists. It is differentiable."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jax.lax.fori_loop(0, _SQUARE_ROOTS, lambda _, x: _square_root(x), matrix)
    # log(I + X) = ∫₀¹ (I + sX)⁻¹ X ds, by Gauss's rule.
    change, (nodes, weights) = root - identity, np.polynomial.legendre.leggauss(_NODES)
    terms = jax.vmap(lambda s: jnp.linalg.solve(identity + s * change, change))(
        jnp.asarray((nodes + 1) / 2, matrix.dtype)
    )
    logarithm = 2 ** (_SQUARE_ROOTS - 1) * jnp.tensordot(weights.astype(matrix.dtype), terms, 1)
    miss = jnp.linalg.norm(jax.scipy.linalg.expm(jax.lax.stop_gradient(logarithm)) - matrix)
    return logarithm, miss <= jnp.finfo(matrix.dtype).eps ** 0.4 * jnp.linalg.norm(matrix)


def _square_root(matrix: Matrix) -> Matrix:
    """By Denman and Beavers's iteration."""

    def iterate(_: int, pair: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        root, inverse_root = pair
        return (root + jnp.linalg.inv(inverse_root)) / 2, (inverse_root + jnp.linalg.inv(root)) / 2

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.fori_loop(0, _ITERATIONS, iterate, (matrix, identity))[0]
