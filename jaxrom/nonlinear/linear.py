"""Several solves with one linear operator: by dense or sparse factors, or by GMRES."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from jaxrom.core.tangents import Operator, Vector
from jaxrom.nonlinear.descent import Settings
from jaxrom.nonlinear.krylov import gmres
from jaxrom.nonlinear.sparse_lu import sparse_solve


class Solver(Protocol):
    def __call__(self, b: Vector, transposed: bool = False) -> Vector:
        """The solution, which is not finite if it was not found."""


def factor(
    operator: Operator,
    like: Vector,
    settings: Settings,
    precondition: Operator = lambda v: v,
    reduction: float = 1e-4,
) -> Solver:
    """`reduction` is that of the residual, by GMRES."""
    if settings.dense:
        matrix = _columns(operator, like).T
        # Equations differ in their units, so each row is scaled before the pivots are chosen.
        sizes = abs(matrix).sum(axis=1)
        factors = lu_factor(matrix / sizes[:, None])
        return lambda b, transposed=False: (
            lu_solve(factors, b, trans=1) / sizes if transposed else lu_solve(factors, b / sizes)
        )
    if (sparsity := settings.sparsity) is not None:
        values = sparsity.values(operator, like)
        return lambda b, transposed=False: sparse_solve(sparsity, values, b, transposed)

    def by_gmres(b: Vector, transposed: bool = False) -> Vector:
        own, inverse = (_transpose(x, like) if transposed else x for x in (operator, precondition))
        x, solved = gmres(own, b, reduction * jnp.linalg.norm(b), inverse)
        return jnp.where(solved, x, jnp.nan)

    return by_gmres


def linear_solve(
    operator: Operator, b: Vector, settings: Settings, precondition: Operator = lambda v: v
) -> Vector:
    """To well within the settings' tolerance, and with derivatives in both modes."""
    solver = factor(operator, b, settings, precondition, settings.rtol / 100)
    return jax.lax.custom_linear_solve(
        operator, b, lambda _, b: solver(b), lambda _, b: solver(b, transposed=True)
    )


def _columns(operator: Operator, like: Vector) -> jax.Array:
    identity = jnp.eye(like.size, dtype=like.dtype)
    try:
        return jax.vmap(operator)(identity)
    except NotImplementedError:  # A callback may not take a batch.
        return jax.lax.map(operator, identity)


def _transpose(operator: Operator, like: Vector) -> Operator:
    return lambda v: jax.linear_transpose(operator, like)(v)[0]
