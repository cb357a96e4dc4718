"""Reading snapshots, in whatever form they come, as arrays with time first."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxrom.basis.layout import Layout
from jaxrom.core.arrays import is_sharded
from jaxrom.core.fields import Fields
from jaxrom.core.foreign import from_other_library, without_mask
from jaxrom.core.inputs import is_list_of_numbers, is_traced
from jaxrom.core.solution import STATIC_REMEDY, as_runs, is_data, require_finite
from jaxrom.core.trees import describe, static_difference


def as_snapshots(data: Any, name: str, time_axis: int = 0, first: int = 0) -> PyTree:
    """A pytree of finite arrays with a common first axis, on the host unless traced or sharded.

    `first` is the number of the first snapshot, for errors.
    """
    if is_data(data):
        if time_axis != 0:
            raise ValueError("A Solution has time first already; drop time_axis.")
        return _stack([run.ys for run in as_runs(data, name)], "concatenate", name, batch_axes=1)
    data = data.ys if isinstance(data, Fields) else data
    if not is_list_of_numbers(data):
        data = jax.tree.map(lambda leaf: from_other_library(leaf, time_axis), data)
    if isinstance(data, list) and data and not is_list_of_numbers(data):
        data = _stack(data, "stack", name, batch_axes=0)
    snapshots = jax.tree.map(
        lambda leaf: _time_first(leaf, time_axis, name), data, is_leaf=is_list_of_numbers
    )
    leaves = jax.tree.leaves(snapshots)
    if len({len(leaf) for leaf in leaves}) != 1 or all(leaf.size == 0 for leaf in leaves):
        raise ValueError(
            f"{name} has shape {describe(snapshots)}. It must not be empty, and each array in it "
            "must hold the same number of states along its first axis."
        )
    if not is_traced(snapshots):
        require_finite(snapshots, name, first)
    return snapshots


def _home(tree: PyTree) -> Any:
    return jnp if is_traced(tree) or any(map(is_sharded, jax.tree.leaves(tree))) else np


def _stack(trees: list[PyTree], how: str, name: str, batch_axes: int) -> PyTree:
    first = Layout.of(trees[0], batch_axes)
    for index, tree in enumerate(trees):
        if (layout := Layout.of(tree, batch_axes)) != first:
            if static := static_difference(layout.structure, first.structure):
                raise ValueError(
                    f"Entries {index} and 0 of {name} differ in a static part: {static}. "
                    f"{STATIC_REMEDY}"
                )
            raise ValueError(
                f"Entry {index} of {name} has states of shape {layout}, but entry 0 has {first}. "
                "All must be states of one model."
            )
    if len(trees) == 1 and batch_axes:
        return jax.tree.map(lambda leaf: _home(leaf).asarray(leaf), trees[0])
    is_masked = any(map(np.ma.isMaskedArray, jax.tree.leaves(trees)))
    join = getattr(np.ma if is_masked else _home(trees), how)
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def _time_first(leaf: Any, time_axis: int, name: str) -> Any:
    xp = _home(leaf)
    try:
        array = leaf if np.ma.isMaskedArray(leaf) else xp.asarray(leaf)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length; all must be equal.") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, not {leaf!r:.60}.")
    if not -array.ndim <= time_axis < array.ndim:
        raise ValueError(f"{name} has shape {array.shape}, which has no time_axis {time_axis}.")
    return without_mask(xp.moveaxis(array, time_axis, 0), name)
