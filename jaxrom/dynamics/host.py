"""Calling a step that JAX cannot trace: with NumPy's arrays, in the precision that they have."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import PyTree

from jaxrom.core.types import Args, State


def to_host(tree: PyTree) -> PyTree:
    """JAX's arrays as NumPy's and SciPy's. A tree with none is returned itself."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, BCOO):
            entries = np.asarray(leaf.data), tuple(np.asarray(leaf.indices).T)
            return scipy.sparse.csr_array(entries, shape=leaf.shape)
        # A scalar can be the key of a cache of factored matrices, and an array cannot.
        return np.asarray(leaf)[()] if _is_foreign(leaf) else leaf

    if not any(map(_is_foreign, jax.tree.leaves(tree, is_leaf=_is_foreign))):
        return tree
    return jax.tree.map(convert, tree, is_leaf=_is_foreign)


def _is_foreign(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, BCOO) or (isinstance(leaf, np.ndarray) and leaf.ndim == 0)


def copy_on_host(state: State) -> State:
    return jax.tree.map(lambda leaf: np.array(leaf)[()], state)


def stack_on_host(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def call_on_host(step: Callable[..., Any], t: float, y: State, args: Args) -> Any:
    """The step gets a copy of `y`, which it may write into."""
    try:
        try:
            return step(t, copy_on_host(y), args)
        except AttributeError as error:
            if error.name != "at":
                raise
        # JAX code with a Python `if` cannot be traced either, but needs JAX's own arrays.
        return step(t, jax.tree.map(jnp.asarray, y), args)
    except Exception as error:
        _add_time(error, t)
        raise


def _add_time(error: Exception, t: float) -> None:
    """It keeps its class, so that the user's own handlers still catch it."""
    when = f"in the step from t = {t:.6g}"
    if len(error.args) == 1 and error.args[0] == str(error):
        first, *rest = str(error).split("\n")
        error.args = ("\n".join([f"{first} ({when})", *rest]),)
    else:
        error.add_note(f"It was raised {when}.")
