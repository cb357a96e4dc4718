"""Several sets of entries, padded to one size: a table with one line for each member of a stack."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, Shaped

from jaxrom.restriction.entries import Ids, take_known

Table = Int[np.ndarray, "members ..."]
Member = Int[ArrayLike, ""]


def padded(sets: Sequence[Ids]) -> Table:
    """Short sets repeat their last entry, and empty ones borrow one.

    So padding is always a real entry, whose value is as finite as the others.
    """
    longest = max(sets, key=len)
    if longest.size == 0:
        return np.zeros((len(sets), 0), np.int64)
    filled = [ids if ids.size else longest[:1] for ids in sets]
    return np.stack([np.pad(ids, (0, len(longest) - len(ids)), mode="edge") for ids in filled])


def distinct(table: Table) -> Table:
    """Each member's entries once, in order."""
    return padded([np.unique(line) for line in table])


def for_all(ids: Ids, members: int) -> Table:
    return np.broadcast_to(ids, (members, *ids.shape))


def places_in(held: Table, wanted: Table) -> Table:
    """Where each wanted entry first stands in the same member's line of `held`."""
    places = []
    for line, ids in zip(held, wanted, strict=True):
        order = np.argsort(line, kind="stable")
        places.append(order[np.searchsorted(line[order], ids)])
    return np.stack(places)


def is_common(table: np.ndarray) -> bool:
    """Whether all members have the same line."""
    return bool((table == table[:1]).all())


def line_of(table: Shaped[np.ndarray, "members ..."], member: Member) -> Array:
    if is_common(table):
        return jnp.asarray(table[0])
    return jax.lax.dynamic_index_in_dim(table, member, keepdims=False, allow_negative_indices=False)


def take_line(values: Array, places: Table, member: Member) -> Array:
    """The values at one member's places."""
    if is_common(places):
        return take_known(values, places[0].ravel()).reshape(places.shape[1:])
    index = line_of(places.astype(np.int32), member)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class TablePicker(NamedTuple):
    function: Callable[[Array, Member], Array]
    gathers: bool


def table_picker(held: Table, wanted: Table) -> TablePicker:
    """A function from a member's values of `held`, in any shape, to its values of `wanted`."""
    held = held.reshape(len(held), -1)
    if np.array_equal(held, wanted.reshape(len(wanted), -1)):
        return TablePicker(lambda values, member: values.reshape(wanted.shape[1:]), gathers=False)
    places = places_in(held, wanted)
    return TablePicker(lambda values, member: take_line(values.ravel(), places, member), True)
