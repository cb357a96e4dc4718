"""The arguments of a call, parted into arrays and everything that a compiled program fixes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)


class _Fixed:
    """A leaf that is no array. One that cannot be hashed, such as a dataclass, is only itself."""

    __slots__ = ("key", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
        except TypeError:
            self.key: Any = id(value)
        else:
            self.key = type(value), value

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key


class TreeSpec(NamedTuple):
    """A pytree without the values of its arrays. It can be the key of a dictionary."""

    structure: Any
    # For an array its shape, type and weakness, in a plain tuple, which is quick to compare.
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, tree: PyTree) -> tuple["TreeSpec", list[Any]]:
        """The spec, and the arrays."""
        leaves, structure = jax.tree.flatten(tree)
        arrays, specs = [], []
        for leaf in leaves:
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
                specs.append((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)))
            else:
                specs.append(_Fixed(leaf))  # type: ignore[arg-type]
        return cls(structure, tuple(specs)), arrays

    def fill(self, arrays: Sequence[Any]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            [next(remaining) if type(leaf) is tuple else leaf.value for leaf in self.leaves]
        )

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        slots = [leaf for leaf in self.leaves if type(leaf) is tuple]
        return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in slots]
