"""GMRES and conjugate gradients that stop as soon as they may, and say whether they converged.

JAX's versions do not report failure. lineax's take 1.5 to 1.6 times as long, and its GMRES finishes
each restart cycle before it checks, while a time step mostly needs only a handful of products. See
benchmarks/speed/solver_libraries.py.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrom.core.products import matmul
from jaxrom.core.tangents import Operator
from jaxrom.nonlinear.descent import Flag, Scalar, Vector

RESTART = 60
MAX_CYCLES = 50


def gmres(
    operator: Operator, b: Vector, target: Scalar, precondition: Operator
) -> tuple[Vector, Flag]:
    """Solve `operator(x) = b` until ‖residual‖ ≤ `target`.

    Preconditioning is on the right, so the residual that is tracked is the true one.
    """

    def cycle(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        z, residual, cycles = carry
        change, residual = _arnoldi_cycle(lambda v: operator(precondition(v)), residual, target)
        return z + change, residual, cycles + 1

    z, residual, _ = jax.lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[1]) > target) & (carry[2] < MAX_CYCLES),
        cycle,
        (jnp.zeros_like(b), b, jnp.int32(0)),
    )
    return precondition(z), jnp.linalg.norm(residual) <= target


def _arnoldi_cycle(operator: Operator, b: Vector, target: Scalar) -> tuple[Vector, Vector]:
    """The best solution in one Krylov space, and its residual."""
    width = min(RESTART, b.size)
    size = jnp.linalg.norm(b)

    def extend(carry: Any) -> Any:
        j, frame, triangle, rotations = carry

        def orthogonalize(i: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            w, column = carry
            overlap = matmul(frame[i], w)
            return w - overlap * frame[i], column.at[i].set(overlap)

        empty = jnp.zeros(width + 1, b.dtype)
        w, column = jax.lax.fori_loop(0, j + 1, orthogonalize, (operator(frame[j]), empty))
        length = jnp.linalg.norm(w)
        # `rotations` is the product of the Givens rotations that keep the Hessenberg matrix
        # triangular. One more removes this column's entry below the diagonal.
        column = matmul(rotations, column)
        radius = jnp.hypot(column[j], length)
        cosine, sine = column[j] / radius, length / radius
        pair = jax.lax.dynamic_slice_in_dim(rotations, j, 2)
        pair = matmul(jnp.array([[cosine, sine], [-sine, cosine]]), pair)
        return (
            j + 1,
            frame.at[j + 1].set(w / jnp.where(length > 0, length, 1)),
            triangle.at[:, j].set(column.at[j].set(radius)[:width]),
            jax.lax.dynamic_update_slice_in_dim(rotations, pair, j, 0),
        )

    j, frame, triangle, rotations = jax.lax.while_loop(
        lambda carry: (carry[0] < width) & (size * jnp.abs(carry[3][carry[0], 0]) > target),
        extend,
        (
            jnp.int32(0),
            jnp.zeros((width + 1, b.size), b.dtype).at[0].set(b / size),
            jnp.eye(width, dtype=b.dtype),
            jnp.eye(width + 1, dtype=b.dtype),
        ),
    )
    projected = jnp.where(jnp.arange(width) < j, size * rotations[:width, 0], 0)
    weights = jax.scipy.linalg.solve_triangular(triangle, projected)
    return matmul(weights, frame[:width]), size * rotations[j, 0] * matmul(rotations[j], frame)


def conjugate_gradients(
    operator: Operator, b: Vector, reduction: float, precondition: Operator
) -> tuple[Vector, Flag]:
    """Solve a positive definite system until its residual has fallen by the factor `reduction`."""
    first = precondition(b)
    target = reduction**2 * matmul(b, first)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, direction, energy, count = carry
        product = operator(direction)
        length = energy / matmul(direction, product)
        residual = residual - length * product
        preconditioned = precondition(residual)
        new_energy = matmul(residual, preconditioned)
        new_direction = preconditioned + new_energy / energy * direction
        return x + length * direction, residual, new_direction, new_energy, count + 1

    x, _, _, energy, _ = jax.lax.while_loop(
        lambda carry: (carry[3] > target) & (carry[4] < 20 * b.size),
        iterate,
        (jnp.zeros_like(b), b, first, matmul(b, first), jnp.int32(0)),
    )
    return x, (energy >= 0) & (energy <= target)
