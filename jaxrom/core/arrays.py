"""The arrays in a pytree, wherever they lie: on the host, on a device, or in shards."""

import math
import mmap
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

_ALIGNMENT, _LARGE = 64, 2**16  # In bytes.


def map_arrays(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def arrays_of(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def own_copy(value: Any) -> Any:
    """A NumPy array that its giver can no longer change. JAX would share it, or copy it late.

    A memory map may be larger than memory, and is not copied. All else is returned as it is.
    """
    if not isinstance(value, np.ndarray):
        return value
    if is_mapped(value):
        return value.view()  # JAX gives an array that it knows its old precision, in either mode.
    if value.nbytes < _LARGE or type(value) is not np.ndarray or value.dtype.hasobject:
        return value.copy()
    copy = aligned_empty(value.shape, value.dtype)
    copy[...] = value
    return copy


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """On a boundary from which JAX takes an array without copying it."""
    room = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _ALIGNMENT)


def with_own_copies(tree: PyTree) -> PyTree:
    """`own_copy` of each leaf. A tree with no NumPy array is returned itself."""
    shares = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(own_copy, tree) if shares else tree


def is_mapped(array: Any) -> bool:
    """Whether its values lie in a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return isinstance(array, mmap.mmap)


def is_sharded(array: Any) -> bool:
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and not array.is_fully_replicated


def is_finite(array: Any) -> bool:
    """Checked where the shards are, or else on the host, which compiles nothing."""
    if isinstance(array, np.ndarray) and array.flags.c_contiguous and array.dtype == float:
        with np.errstate(all="ignore"):
            if np.isfinite(np.vdot(array, array)):  # Thrice as fast, but it may overflow.
                return True
    with jax.core.eval_context():
        return bool((jnp if is_sharded(array) else np).isfinite(array).all())


def gather(array: Any) -> np.ndarray:
    """The whole array on the host. Every process must call this, and each gets a copy."""
    if is_sharded(array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
