"""Calling a user's right-hand side, with errors that say what to change in it."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxrom.core.trees import difference_in_form
from jaxrom.core.types import Args, RightHandSide
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import watched

_NOT_TRACEABLE = (
    "The right-hand side must be traceable by JAX. Use jax.numpy in place of numpy and math, "
    "jnp.where or jax.lax.cond in place of an `if` or a boolean mask on t, y or args, and "
    "y.at[i].set(v) in place of y[i] = v. A SciPy sparse matrix becomes "
    "jax.experimental.sparse.BCOO.from_scipy_sparse(matrix). Code that cannot change goes in "
    "jax.pure_callback, or runs by its own step as a jaxrom.Stepper."
)
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.UnexpectedTracerError,
)


class NotTraceableError(TypeError):
    """A user's function cannot be traced where it must be."""


def is_tracing_error(error: BaseException) -> bool:
    # Assignments into arrays fail with no error class of their own.
    writes = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    return writes or any(isinstance(x, _TRACING_ERRORS) for x in (error, error.__cause__))


def evaluate(rhs: RightHandSide, t: ArrayLike, y: PyTree, args: Args) -> PyTree:
    """`rhs(t, y, args)`, checked to be shaped like `y` and cast to its precision."""
    try:
        rate = watched(rhs, t, y, args)
    except NotTraceableError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if is_tracing_error(error):
            raise NotTraceableError(_NOT_TRACEABLE) from error
        if args is None and "NoneType" in str(error):
            raise TypeError(
                f"The right-hand side fails with args=None ({error}). Pass args= to the call, and "
                "to each Solution that you make from your own snapshots."
            ) from error
        raise
    if difference := difference_in_form(rate, y):
        raise ValueError(
            f"The right-hand side returned {difference}. It must return one rate for each entry, "
            "laid out as the state is."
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
