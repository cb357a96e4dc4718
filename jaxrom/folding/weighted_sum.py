"""Σ θᵢ Mᵢ, which for a batch of θ is one matrix product."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.products import matmul
from jaxrom.runtime.derivative import with_derivative_of

Weights = list[Float[Array, ""]]
Matrices = list[Float[Array, "rows columns"]]


def _term_by_term(weights: Weights, matrices: Matrices) -> Float[Array, "rows columns"]:
    return functools.reduce(operator.add, map(operator.mul, weights, matrices))  # type: ignore[no-any-return]


# XLA would form a batch's sums anew for each use. For one θ, stacking costs more than it saves.
_summed = jax.custom_batching.custom_vmap(_term_by_term)


@_summed.def_vmap
def _for_batch(size: int, batched: Any, weights: Weights, matrices: Matrices) -> tuple[Array, bool]:
    if any(batched[1]):
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(_term_by_term, axes)(weights, matrices), True
    rows = jnp.stack([jnp.broadcast_to(weight, size) for weight in weights], axis=1)
    sums = matmul(rows, jnp.stack([matrix.ravel() for matrix in matrices]))
    return sums.reshape(size, *matrices[0].shape), True


def weighted_sum(weights: Weights, matrices: Matrices) -> Float[Array, "rows columns"]:
    # `custom_vmap` has no reverse mode.
    return with_derivative_of(  # type: ignore[no-any-return]
        lambda: _term_by_term(weights, matrices), lambda: _summed(weights, matrices)
    )
