"""The numbers in `args`, by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom.core.inputs import as_args
from jaxrom.core.types import Args

IMAGINARY = ".imag"

Numbers = dict[str, Any]


class VaryingNumber(NamedTuple):
    """One number of `args`: its leaf's name, its place in that leaf, and its values."""

    name: str
    place: tuple[int, ...]
    values: Float[np.ndarray, " count"]

    @property
    def label(self) -> str:
        return entry_name(self.name, self.place)


def named_numbers(args: Args) -> Numbers:
    """Each leaf of numbers, under a name such as `args['nu']`. A complex one is two."""
    return as_numbers(named_leaves(args))


def named_leaves(args: Args) -> dict[str, Any]:
    return {"args" + jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(args)}


def as_numbers(leaves: dict[str, Any]) -> Numbers:
    numbers: Numbers = {}
    for name, leaf in leaves.items():
        is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
        if eqx.is_array_like(leaf) and not is_key:
            if (value := on_host(leaf)).dtype.kind == "c":
                numbers |= {name: on_host(value.real), name + IMAGINARY: on_host(value.imag)}
            elif value.dtype.kind in "biuf":
                numbers[name] = value
    return numbers


def stacked_numbers(all_args: Sequence[Args]) -> Numbers:
    """The leaves that all of them have in one shape, with a row for each."""
    each = [named_numbers(as_args(args)) for args in all_args]
    stacked = {}
    for name in dict.fromkeys(name for numbers in each for name in numbers):
        values = [find_leaf(numbers, name) for numbers in each]
        if all(x is not None and x.shape == values[0].shape and x.size for x in values):
            stacked[name] = np.array(values, float)
    return stacked


def varying_entries(all_args: Sequence[Args]) -> list[VaryingNumber]:
    """The numbers in which they differ."""
    return [
        VaryingNumber(name, tuple(place), values[:, *place])
        for name, values in stacked_numbers(all_args).items()
        for place in np.argwhere(np.ptp(values, axis=0) > 0).tolist()
    ]


def as_floats(values: Any) -> Float[np.ndarray, "..."]:
    """In JAX's precision, so that a file of them loads with no loss in the same mode."""
    return np.asarray(values, jax.dtypes.canonicalize_dtype(float))


def entry_name(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def on_host(value: Any) -> Any:
    """NumPy checks a few numbers in a microsecond, where JAX would compile. Tracers stay."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def namespace_of(array: Any) -> Any:
    """NumPy for its own arrays, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def find_leaf(numbers: Numbers, name: str) -> Any:
    """None if there is no such leaf. A real leaf has an imaginary part of zero."""
    if name not in numbers and (real := numbers.get(name.removesuffix(IMAGINARY))) is not None:
        return np.zeros(real.shape)
    return numbers.get(name)
