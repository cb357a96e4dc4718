"""Index arithmetic in NumPy. JAX would compile each of these operations anew for each shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _broadcast(params: Any, value: np.ndarray) -> np.ndarray:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = value.shape
    return np.broadcast_to(value.reshape(shape), params["shape"])


def _iota(params: Any) -> np.ndarray:
    axis = params["dimension"]
    return _broadcast(params | {"broadcast_dimensions": [axis]}, np.arange(params["shape"][axis]))


_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda _, x, y: np.add(x, y),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "convert_element_type": lambda _, x: x,
    "iota": _iota,
    "lt": lambda _, x, y: np.less(x, y),
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "squeeze": lambda params, x: x.squeeze(params["dimensions"]),
}


def apply_on_host(kind: str, params: Any, operands: list[Any], dtype: Any) -> np.ndarray | None:
    """The result, or None unless the operation is one of these, on integers or flags alone."""
    types = [dtype, *(value.dtype for value in operands)]
    if kind not in _RULES or not all(
        x == np.bool_ or jnp.issubdtype(x, jnp.integer) for x in types
    ):
        return None
    if any(isinstance(value, jax.core.Tracer) for value in operands):
        return None
    return np.asarray(_RULES[kind](params, *map(np.asarray, operands))).astype(dtype)
