"""The inputs of a sweep, parted into those that all members share and those of each."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.arrays import arrays_of, map_arrays
from jaxrom.core.foreign import from_other_library
from jaxrom.core.inputs import as_args, as_inexact, as_state, is_list_of_numbers, is_traced, one_of
from jaxrom.core.trees import describe
from jaxrom.runtime.devices import release

Inputs = dict[str, PyTree]


def read_members(
    model: Any,
    inputs: Inputs,
    over: str | Sequence[str],
    read_state: Callable[[PyTree, str], PyTree] | None = as_state,
) -> tuple[Inputs, Inputs, int]:
    """The shared inputs, the batched ones, and the number of members.

    With no `read_state`, all keep the types and the precision in which they were given.
    """
    names = [over] if isinstance(over, str) or not isinstance(over, Sequence) else list(over)
    for name in names or [""]:
        one_of(name, tuple(inputs), "Each name in over")
    if (inputs["tau"] is None) == ("tau" in names):
        raise ValueError('tau= is the batch for over="tau": give both, or neither.')
    batch = {name: _as_batch(inputs[name], name, read_state is None) for name in names}
    shared = {name: value for name, value in inputs.items() if name not in names}
    if read_state is not None:
        for part in (shared, batch):
            for name, value in part.items():
                part[name] = read_state(value, name) if name == "y0" else as_args(value)

    sizes = {leaf.shape[:1] for leaf in arrays_of(batch)}
    if len(sizes) != 1 or sizes & {(), (0,)} or not all(map(arrays_of, batch.values())):
        shapes = " and ".join(f"{name} has shape {describe(x)}" for name, x in batch.items())
        raise ValueError(
            f"{shapes}. Every array that over= names needs a first axis with one entry for each "
            "member. Put what the members share into the right-hand side, or broadcast it."
        )
    if "tau" in batch:
        _check_taus(model, batch["tau"])
    return shared, batch, sizes.pop()[0]


def member_of(batch: Inputs, number: int) -> Inputs:
    return map_arrays(lambda array: array[number], batch)


def state_reader(like: PyTree) -> Callable[[PyTree, str], PyTree]:
    """As `as_state`, but the leaves that are integers in `like` stay so."""

    def read(state: PyTree, name: str) -> PyTree:
        def convert(own: Any, leaf: Any) -> Any:
            is_float = eqx.is_inexact_array(own)
            return as_inexact(leaf, name) if is_float else jax.numpy.array(leaf, own.dtype)

        return jax.tree.map(convert, like, jax.tree.map(from_other_library, state))

    return read


def member_model(model: Any, tau: Any) -> Any:
    """The model with a member's τ, made anew so that it checks that τ."""
    return model if tau is None else dataclasses.replace(model, tau=tau)


def _as_batch(value: Any, name: str, as_given: bool) -> PyTree:
    """A list holds one entry for each member; anything else is stacked already."""
    if not isinstance(value, list) or not value:
        return value
    join: Any = jax.numpy.stack if is_traced(value) else np.stack

    def stack(*leaves: Any) -> Any:
        if all(eqx.is_array_like(leaf) or is_list_of_numbers(leaf) for leaf in leaves):
            stacked = join(leaves)
            # Python's floats have no precision of their own to warn about.
            return stacked if as_given or eqx.is_array(leaves[0]) else jax.numpy.asarray(stacked)
        if any(leaf != leaves[0] for leaf in leaves):
            raise ValueError(f"they differ in {leaves[0]!r:.60}, which is no number")
        return leaves[0]

    try:
        return jax.tree.map(stack, *value, is_leaf=is_list_of_numbers)
    except ValueError as error:
        raise ValueError(
            f"The entries of {name} cannot be stacked: {error}. They may differ in their numbers "
            "alone; run one sweep for each shape or setting."
        ) from None


def _check_taus(model: Any, taus: PyTree) -> None:
    if not (dataclasses.is_dataclass(model) and hasattr(model, "tau")):
        raise TypeError(f'over="tau" needs an APG model, and {type(model).__name__} has no tau.')
    if not is_traced(taus):
        # The model checks its own τ, and any bad value shows in the extremes.
        for extreme in (np.min, np.max):
            member_model(model, map_arrays(lambda x, f=extreme: f(x, axis=0), release(taus)))  # type: ignore[misc]
