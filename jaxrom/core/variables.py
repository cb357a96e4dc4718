"""The variables of a state, such as its density and its temperature, which may differ in units."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.trees import leaf_names
from jaxrom.core.types import State

# An axis lists variables if it has at most this many entries, and each has at least this many.
_MOST_VARIABLES = _FEWEST_ENTRIES = 16
# Up to this size, a leaf that is one variable may well be a list of unlike unknowns.
_SHORT_LIST = 256


class Variables(NamedTuple):
    """Their names, and for each entry of the flattened state, the number of its variable."""

    names: list[str]
    labels: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, y: State, variable_axis: Any = None) -> "Variables":
        """A variable is a leaf, or a slice of one: see `axis_of_variables`.

        `variable_axis` names the axis for all leaves that have it, or is "leaf" to slice none.
        """
        leaves, structure = jax.tree.flatten(y)
        _check_axis(variable_axis, max(map(np.ndim, leaves)))
        names: list[str] = []
        labels = []
        for path, leaf in zip(leaf_names(structure), leaves, strict=True):
            shape, name = np.shape(leaf), "y" + path
            axis = _chosen_axis(shape, variable_axis)
            if axis is None:
                labels.append(np.full(math.prod(shape), len(names)))
                names.append(name)
            else:
                labels.append(
                    len(names) + np.indices(shape, sparse=True)[axis] + np.zeros(shape, int)
                )
                names += [f"{name}[{':, ' * axis}{i}]" for i in range(shape[axis])]
        return cls(names, np.concatenate(labels, axis=None))

    @property
    def places(self) -> Int[np.ndarray, " n"] | None:
        """Each entry's number within its variable: its cell, if all variables have one size."""
        counts = np.bincount(self.labels)
        if np.ptp(counts) > 0:
            return None
        places = np.empty_like(self.labels)
        places[np.argsort(self.labels, kind="stable")] = np.arange(len(places)) % counts[0]
        return places

    def sums(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " variables"]:
        return np.bincount(self.labels, values, len(self.names))


def axis_of_variables(shape: tuple[int, ...]) -> int | None:
    """The first axis, or failing that the last, if it is short and the rest of the leaf is long."""
    for axis in (0, len(shape) - 1) if shape else ():
        if shape[axis] <= _MOST_VARIABLES and math.prod(shape) >= _FEWEST_ENTRIES * shape[axis]:
            return axis
    return None


def typical_sizes(leaf: Array) -> Array:
    """For each entry, the root mean square of its variable.

    A flat or short leaf may join variables in a way that its shape does not show, so each of its
    entries stands for itself.
    """
    is_list = axis_of_variables(leaf.shape) is None and (leaf.ndim <= 1 or leaf.size <= _SHORT_LIST)
    return abs(leaf) if is_list else variable_sizes(leaf)


def variable_sizes(leaf: Array) -> Array:
    """The same, where only the entries of a very short leaf stand for themselves."""
    if leaf.size <= _MOST_VARIABLES:
        return abs(leaf)
    axis = axis_of_variables(leaf.shape)
    others = [other for other in range(leaf.ndim) if other != axis]
    return jnp.broadcast_to(jnp.sqrt(jnp.mean(abs(leaf) ** 2, others, keepdims=True)), leaf.shape)


def _chosen_axis(shape: tuple[int, ...], variable_axis: Any) -> int | None:
    if variable_axis is None:
        return axis_of_variables(shape)
    if variable_axis == "leaf" or not -len(shape) <= variable_axis < len(shape):
        return None
    return variable_axis % len(shape)


def _check_axis(axis: Any, axes: int) -> None:
    is_axis = isinstance(axis, numbers.Integral) and not isinstance(axis, bool)
    if not (axis is None or (-axes <= int(axis) < axes if is_axis else axis == "leaf")):
        raise ValueError(
            f'variable_axis must be "leaf" or an axis of the state, which has {axes}, not {axis!r}.'
        )
