"""How a state, an array or a pytree of arrays, maps to one flat vector or to blocks."""

import dataclasses
import itertools
import math
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, Shaped

from jaxrom.core.foreign import from_other_library
from jaxrom.core.inputs import is_list_of_numbers
from jaxrom.core.solution import STATIC_REMEDY, Solution
from jaxrom.core.trees import describe, describe_shapes, static_difference

Split = int | Literal["leaf"] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a state. Flat vectors are in `ravel_pytree`'s order.

    Every method takes leading batch axes, and keeps NumPy arrays on the host.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    split: Split = None

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf)[batch_axes:] for leaf in leaves))

    def split_by(self, split: Split, name: str) -> "Layout":
        """The same state, with one block for each leaf or for each slice along an axis."""
        axes = min(len(shape) for shape in self.shapes)
        if isinstance(split, numbers.Integral) and not isinstance(split, bool):
            if -axes <= int(split) < axes:
                return dataclasses.replace(self, split=int(split))
        elif split is None or split == "leaf":
            return dataclasses.replace(self, split=split)
        raise ValueError(
            f'{name} must be "leaf" or an axis of the state, whose shape is {self}, not {split!r}.'
        )

    def __str__(self) -> str:
        return describe_shapes(self.structure, self.shapes)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def block_count(self) -> int:
        if self.split is None:
            return 1
        return sum(1 if self.split == "leaf" else shape[self.split] for shape in self.shapes)

    def flatten(self, tree: PyTree) -> Shaped[Array, "*batch n"]:
        rows = self._flat_leaves(tree)
        return rows[0] if len(rows) == 1 else _namespace(rows).concatenate(rows, axis=-1)

    def unflatten(self, flat: Shaped[Any, "*batch n"]) -> PyTree:
        return self._from_flat_leaves(cut(flat, [math.prod(shape) for shape in self.shapes]))

    def to_blocks(self, tree: PyTree) -> list[Shaped[Array, "*batch _"]]:
        if self.split is None:
            return [self.flatten(tree)]
        if self.split == "leaf":
            return self._flat_leaves(tree)
        leaves, batch = self.leaves(tree)
        blocks = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            before = (slice(None),) * (len(batch) + self.split % len(shape))
            size = math.prod(shape) // shape[self.split]
            blocks += [leaf[(*before, i)].reshape(*batch, size) for i in range(shape[self.split])]
        return blocks

    def from_blocks(self, blocks: list[Shaped[Array, "*batch _"]]) -> PyTree:
        if self.split is None:
            return self.unflatten(blocks[0])
        if self.split == "leaf":
            return self._from_flat_leaves(blocks)
        batch, remaining, leaves = blocks[0].shape[:-1], iter(blocks), []
        for shape in self.shapes:
            axis = self.split % len(shape)
            slices = [
                block.reshape(batch + shape[:axis] + shape[axis + 1 :])
                for block in itertools.islice(remaining, shape[axis])
            ]
            leaves.append(_namespace(slices).stack(slices, axis=len(batch) + axis))
        return self.structure.unflatten(leaves)

    def block_rows(self) -> list[Int[np.ndarray, " _"]]:
        """For each block, where its entries stand in the flat state."""
        return [np.asarray(rows) for rows in self.to_blocks(self.unflatten(np.arange(self.size)))]

    def broadcast(self, values: PyTree, masked: float = 0) -> Shaped[Array, " n"] | None:
        """One value for each entry, from values that broadcast to the state or are flat already.

        Returns None if they do neither. Masked values become `masked`.
        """
        values = jax.tree.map(from_other_library, values)
        values = jax.tree.map(lambda x: _as_array(x, masked), values, is_leaf=is_list_of_numbers)
        leaves, structure = jax.tree.flatten(values)
        xp = _namespace(leaves)
        if jax.tree_util.treedef_is_leaf(structure) and len(leaves) == 1:
            if leaves[0].shape == (self.size,):
                return leaves[0]
            leaves = leaves * len(self.shapes)
        elif structure != self.structure:
            return None
        try:
            full = [xp.broadcast_to(x, shape) for x, shape in zip(leaves, self.shapes, strict=True)]
        except ValueError:
            return None
        return self.flatten(self.structure.unflatten(full))

    def _flat_leaves(self, tree: PyTree) -> list[Array]:
        leaves, batch = self.leaves(tree)
        pairs = zip(leaves, self.shapes, strict=True)
        return [leaf.reshape(*batch, math.prod(shape)) for leaf, shape in pairs]

    def _from_flat_leaves(self, rows: list[Array]) -> PyTree:
        pairs = zip(rows, self.shapes, strict=True)
        return self.structure.unflatten(row.reshape(row.shape[:-1] + shape) for row, shape in pairs)

    def leaves(self, tree: PyTree) -> tuple[list[Array], tuple[int, ...]]:
        """The leaves of a state or of a batch of states, and the batch's shape."""
        try:
            given = self.structure.flatten_up_to(from_other_library(tree))
            leaves = [_as_array(from_other_library(leaf)) for leaf in given]
        except (TypeError, ValueError):
            raise self._misfit(tree) from None
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        if any(x.shape != batch + shape for x, shape in zip(leaves, self.shapes, strict=True)):
            raise self._misfit(tree)
        return leaves, batch

    def _misfit(self, tree: PyTree) -> Exception:
        if isinstance(tree, Solution):
            return TypeError("This takes states, not a Solution. Pass its .ys.")
        if static := static_difference(jax.tree.structure(tree), self.structure):
            return ValueError(
                f"This state differs from the basis's in a static part: {static}. {STATIC_REMEDY}"
            )
        return ValueError(
            f"A state of shape {describe(tree)} does not fit a basis for states of shape {self}. "
            "The likely cause is snapshots with time on the last axis: pod takes time first, "
            "unless you pass time_axis=-1. Reduced coordinates need basis.decode first."
        )


def cut(vector: Shaped[Any, "*batch n"], sizes: list[int]) -> list[Any]:
    """Consecutive pieces of the last axis."""
    edges = [0, *itertools.accumulate(sizes)]
    return [vector[..., start:stop] for start, stop in itertools.pairwise(edges)]


def _namespace(arrays: list[Any]) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _as_array(value: Any, masked: float = 0) -> Any:
    if np.ma.isMaskedArray(value):
        return value.filled(masked)
    array = _namespace(jax.tree.leaves(value)).asarray(value)
    if array.dtype == object:
        raise TypeError(f"Expected an array, not {type(value).__name__}.")
    return array
