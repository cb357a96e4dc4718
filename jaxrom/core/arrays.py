"""The arrays in a pytree, wherever they lie: on the host, on a device, or in shards."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree


def map_arrays(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def arrays_of(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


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
