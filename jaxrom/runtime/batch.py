"""Values that all members of a `vmap` share, so that a loop on them need not mask its work."""

from typing import Any

import jax
from jaxtyping import Array, Shaped


@jax.custom_batching.custom_vmap
def largest_in_batch(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """`x` itself, but under `vmap` the largest of all members: for a flag, whether any is set."""
    return x


@largest_in_batch.def_vmap
def _(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
    return largest_in_batch(x.max(axis=0)), False
