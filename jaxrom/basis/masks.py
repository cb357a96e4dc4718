"""Keeping what a mask hides out of a basis. Masked entries count as 0 in snapshots and states."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxrom.basis.layout import Layout
from jaxrom.core.fields import Fields
from jaxrom.core.foreign import from_other_library
from jaxrom.core.inputs import is_traced


def mask_of(data: Any, time_axis: int) -> PyTree | None:
    """For snapshots that `as_snapshots` has accepted, the mask of one state. None if none."""
    data = data.ys if isinstance(data, Fields) else data
    is_list = isinstance(data, list)
    given = jax.tree.map(lambda x: from_other_library(x, time_axis), data[0] if is_list else data)
    if not _has_mask(given):
        return None
    masks = jax.tree.map(np.ma.getmaskarray, given)
    return masks if is_list else jax.tree.map(lambda mask: mask.any(axis=time_axis), masks)


def zero_under(mask: PyTree | None, center: PyTree) -> PyTree:
    """The centre, with 0 where the snapshots are masked, so that no mode is spent on it there."""
    if mask is None:
        return center
    return jax.tree.map(lambda hidden, values: np.where(hidden, 0, values), mask, center)


def require_same_mask(mask: PyTree | None, first: PyTree | None, name: str) -> None:
    own, expected = jax.tree.leaves(mask), jax.tree.leaves(first)
    if len(own) != len(expected) or not all(map(np.array_equal, own, expected)):
        raise ValueError(
            f"The mask of {name} differs from that of the first. Only a mask that is the same at "
            "all times is left out: fill the gaps, or mask those entries throughout."
        )


def require_modes_outside_mask(
    state: PyTree, modes: list[Inexact[Array, "k n"]], layout: Layout
) -> None:
    """Refuse a state with gaps where the basis needs its values."""
    state = jax.tree.map(from_other_library, state)
    if not _has_mask(state) or is_traced(modes):
        return
    masks = layout.to_blocks(jax.tree.map(np.ma.getmaskarray, state))
    for mask, block in zip(masks, modes, strict=True):
        sizes = np.abs(np.asarray(block))
        hidden = np.reshape(mask, (-1, sizes.shape[-1])).any(axis=0)
        # A decomposition leaves round-off where every snapshot is 0.
        if sizes[:, hidden].max(initial=0) > 1e-3 * sizes.max(initial=0):
            raise ValueError(
                "The state is masked or NaN where the basis is not. Fill those gaps, or take the "
                "POD of snapshots with the same mask."
            )


def _has_mask(tree: PyTree) -> bool:
    return any(map(np.ma.isMaskedArray, jax.tree.leaves(tree)))
