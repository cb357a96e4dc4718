"""Calling a user's right-hand side, with errors that say what to change in it."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxrom.core.trees import describe
from jaxrom.core.types import Args, RightHandSide
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import watched

_NOT_TRACEABLE = (
    "The right-hand side must be traceable by JAX. Use jax.numpy in place of numpy and math, "
    "jnp.where or jax.lax.cond in place of an `if` or a boolean mask on t, y or args, and "
    "y.at[i].set(v) in place of y[i] = v. A SciPy sparse matrix becomes "
    "jax.experimental.sparse.BCOO.from_scipy_sparse(matrix). Code that cannot change goes in "
    "jax.pure_callback."
)
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def evaluate(rhs: RightHandSide, t: ArrayLike, y: PyTree, args: Args) -> PyTree:
    """`rhs(t, y, args)`, checked to be shaped like `y` and cast to its precision."""
    try:
        rate = watched(rhs, t, y, args)
    except _TRACING_ERRORS as error:
        raise TypeError(_NOT_TRACEABLE) from error
    except (TypeError, ValueError, AttributeError) as error:
        # Assignments into arrays fail with no error class of their own.
        if "immutable" in str(error) or isinstance(error.__cause__, _TRACING_ERRORS):
            raise TypeError(_NOT_TRACEABLE) from error
        if args is None and "NoneType" in str(error):
            raise TypeError(
                f"The right-hand side fails with args=None ({error}). Pass args= to the call, and "
                "to each Solution that you make from your own snapshots."
            ) from error
        raise
    if describe(rate) != describe(y):
        raise ValueError(
            f"The right-hand side returned shape {describe(rate)} for a state of shape "
            f"{describe(y)}. It must return one rate for each entry, laid out as the state is."
        )
    return jax.tree.map(_cast_like, rate, y)


@tuned_jit
def flat_rate(rhs: RightHandSide, t: Array, y: PyTree, args: Args) -> Array:
    return ravel_pytree(evaluate(rhs, t, y, args))[0]


def _cast_like(rate: ArrayLike, state: Array) -> Array:
    if jnp.iscomplexobj(rate) and not jnp.iscomplexobj(state):
        raise TypeError(
            "The right-hand side returned complex rates for a real state. Make the initial state "
            "(and the snapshots of a basis) complex: y0.astype(complex)."
        )
    return jnp.asarray(rate, state.dtype)
