"""Turning what users pass into JAX arrays, with no silent loss and no needless recompiling."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Inexact, PyTree

from jaxrom.core.arrays import is_finite, own_copy
from jaxrom.core.foreign import from_other_library
from jaxrom.core.types import Args
from jaxrom.core.warnings import PrecisionWarning, warn

_WIDE_FLOATS = tuple(map(np.dtype, ("float64", "float32", "complex128", "complex64")))
_DOUBLE, _SINGLE = _WIDE_FLOATS[:2]

_to_device = jax.jit(lambda array: array)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def warn_if_narrowed(dtype: np.dtype, name: str) -> None:
    if dtype.kind in "fc" and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        warn(
            f"{name} is {dtype}, but JAX is in 32-bit mode and will round it. Call "
            'jax.config.update("jax_enable_x64", True) first, or cast to 32 bits yourself.',
            PrecisionWarning,
        )


def as_inexact(value: Any, name: str) -> Inexact[Array, "..."]:
    """A floating-point array that is not weakly typed: weak and strong types compile apart."""
    if isinstance(value, jax.Array) and value.dtype in _WIDE_FLOATS and not value.weak_type:
        return value
    if type(value) is float:  # `jnp.asarray` would be a sixth of a small solve's time.
        return _to_device(np.array(value, jax.dtypes.canonicalize_dtype(float)))
    value = from_other_library(value)
    if np.ma.isMaskedArray(value):
        raise ValueError(f"{name} has masked or NaN entries. Give them values, as .filled(0) does.")
    if isinstance(value, np.ndarray):
        warn_if_narrowed(value.dtype, name)
        value = own_copy(value)
    try:
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers or arrays, not {value!r:.60}.") from error
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return jnp.asarray(array, array.dtype) if jax.typeof(array).weak_type else array


def is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(entry, numbers.Number) or is_list_of_numbers(entry) for entry in value
    )


def as_state(state: PyTree, name: str) -> PyTree:
    """A pytree of floating-point arrays. Nested lists of numbers are read as one array."""
    state = jax.tree.map(from_other_library, state)
    return jax.tree.map(lambda leaf: as_inexact(leaf, name), state, is_leaf=is_list_of_numbers)


def read_initial_state(y0: PyTree) -> PyTree:
    y0 = as_state(y0, "y0")
    require_finite_start(y0)
    return y0


def require_finite_start(y0: PyTree) -> None:
    leaves = jax.tree.leaves(y0)
    if not any(map(np.size, leaves)):
        raise ValueError("y0 is empty. It must be an array or a pytree of arrays.")
    if not is_traced(y0) and not all(map(is_finite, leaves)):
        raise ValueError("y0 holds NaN or inf. Start from a finite state.")


def as_args(args: Args) -> Any:
    """Make floats traced, so that a new value does not recompile. Python integers stay static."""

    def convert(leaf: Any) -> Any:
        if scipy.sparse.issparse(leaf):
            warn_if_narrowed(leaf.dtype, "args")
            return BCOO.from_scipy_sparse(leaf.copy())
        is_float = isinstance(leaf, float | complex) or (
            isinstance(leaf, np.ndarray | np.generic | jax.Array)
            and jnp.issubdtype(leaf.dtype, jnp.inexact)
        )
        return as_inexact(leaf, "args") if is_float else own_copy(leaf)

    return jax.tree.map(convert, args)


def as_arguments(tree: PyTree) -> Any:
    """`as_args`, for a program that is called at once. That moves NumPy's floats faster itself."""
    dtype = _DOUBLE if jax.config.jax_enable_x64 else _SINGLE  # type: ignore[attr-defined]

    def convert(leaf: Any) -> Any:
        kind = type(leaf)
        if kind is float:
            return dtype.type(leaf)
        if kind is np.ndarray and leaf.dtype == dtype:
            return own_copy(leaf)
        is_ready = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type
        return leaf if is_ready or kind is dtype.type else as_args(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(convert, leaves))


def positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def one_of(value: Any, choices: tuple[Any, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
