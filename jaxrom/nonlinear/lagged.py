"""A preconditioner for Gauss–Newton: the inverse normal matrix of an earlier step."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxrom.core.products import inner, matmul
from jaxrom.core.tangents import Vector
from jaxrom.core.types import Count
from jaxrom.nonlinear.descent import Equations, run_if
from jaxrom.runtime.batch import largest_in_batch

Inverse = Float[Array, "n n"]

# Forming it takes a tangent for each unknown. This is how many of those a step pays on average.
_TANGENTS_PER_STEP = 4
_FEWEST_STEPS = 8
# More columns at once would only take more memory.
_COLUMNS_AT_ONCE = 16


def placeholder(unknowns: Vector) -> Inverse:
    return jnp.zeros((unknowns.size, unknowns.size), unknowns.dtype)


def refreshed(inverse: Inverse, equations: Equations, number: Count) -> Inverse:
    period = max(len(inverse) // _TANGENTS_PER_STEP, _FEWEST_STEPS)
    due = (number % period == 0) | largest_in_batch(inverse[0, 0] == 0)
    return run_if(due, lambda: _form(equations), inverse)


def preconditioned(equations: Equations, inverse: Inverse) -> Equations:
    return equations._replace(precondition=lambda x, v: matmul(inverse, v), nearly_inverted=True)


def _form(equations: Equations) -> Inverse:
    x = equations.start
    _, tangent = jax.linearize(equations.residual, x)
    identity = jnp.eye(x.size, dtype=x.dtype)
    # Equal batches, so that the tangent is compiled once.
    batches = -(-x.size // _COLUMNS_AT_ONCE)
    width = -(-x.size // batches)
    directions = jnp.eye(batches * width, x.size, dtype=x.dtype)
    columns = jax.lax.map(tangent, directions, batch_size=width)[: x.size]
    inverse = cho_solve(cho_factor(inner(columns, jax.vmap(equations.metric)(columns))), identity)
    # Where there is none, any multiple of the identity gives plain CG. A large one skips no solve.
    return jnp.where(jnp.isfinite(inverse).all(), inverse, identity / jnp.finfo(x.dtype).eps)
