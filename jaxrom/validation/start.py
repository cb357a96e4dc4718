"""An initial state as a basis sees it. A state that is used again is not encoded again."""

import collections
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from jaxrom.analysis.errors import squared_norms
from jaxrom.basis import Basis
from jaxrom.core.inputs import as_state, is_traced
from jaxrom.core.trees import subtract
from jaxrom.runtime.compile import tuned_jit


class Start(NamedTuple):
    """The coordinates of y0, with the norms of what they lose and of y0 − u_ref."""

    coordinates: Inexact[Array, "*members k"]
    lost: Float[Array, "*members"]
    whole: Float[Array, "*members"]


class _Remembered(NamedTuple):
    basis: Callable[[], Basis | None]  # A weak reference: a model that is dropped frees its modes.
    y0: PyTree
    start: Start


# Encoding reads every mode, which can take longer than the solve, and most studies vary only args.
_recent: collections.deque[_Remembered] = collections.deque(maxlen=4)


def encode_start(basis: Basis, y0: PyTree) -> Start:
    """Of one state, or of a batch with members first."""
    for known in tuple(_recent):
        if known.basis() is basis and _is_same(known.y0, y0):
            return known.start
    start = _encode(basis, as_state(y0, "y0"))
    if not is_traced(start) and start.lost.ndim == 0:
        # A NumPy array may be changed in place, so it is compared with a copy.
        kept = jax.tree.map(lambda x: _frozen(x) if type(x) is np.ndarray else x, y0)
        _recent.appendleft(_Remembered(weakref.ref(basis), kept, start))
    return start


def _is_same(kept: PyTree, given: PyTree) -> bool:
    if kept is given and isinstance(given, jax.Array):
        return True

    def same_leaf(old: object, new: object) -> bool:
        if type(old) is np.ndarray and type(new) is np.ndarray:
            return (old.dtype, old.shape) == (new.dtype, new.shape) and _has_bytes(new, old.base)
        return old is new and isinstance(new, jax.Array)

    (old, old_structure), (new, new_structure) = jax.tree.flatten(kept), jax.tree.flatten(given)
    return old_structure == new_structure and all(map(same_leaf, old, new))  # type: ignore[operator]


def _frozen(array: np.ndarray) -> np.ndarray:
    return np.ndarray(array.shape, array.dtype, array.tobytes())


def _has_bytes(array: Any, data: Any) -> bool:
    """`startswith` compares memory directly, several times as fast as `np.array_equal`."""
    return bool(data.startswith(np.ascontiguousarray(array)))


@tuned_jit
def _encode(basis: Basis, y0: PyTree) -> Start:
    coordinates = basis.encode(y0)
    whole = squared_norms(basis, y0 if basis.center is None else subtract(y0, basis.center))
    # `reduce` makes orthonormal bases, so nothing need be decoded. The margin is for round-off.
    lost = whole * (1 - 100 * jnp.finfo(whole.dtype).eps) - jnp.sum(abs(coordinates) ** 2, axis=-1)
    lost, whole = jax.lax.stop_gradient((jnp.maximum(lost, 0), whole))
    return Start(coordinates, jnp.sqrt(lost), jnp.sqrt(whole))
