"""A run's coordinates in a basis. A run that lies in files is read by chunks, and seldom."""

import dataclasses
import functools
import weakref
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from jaxrom.basis.basis import Basis
from jaxrom.core.chunks import chunks_of, lies_in_files, map_chunks
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct, index_leaves, subtract
from jaxrom.runtime.compile import tuned_jit

Path = Inexact[np.ndarray, "times k"]


class Encoding(NamedTuple):
    """Of each state in a run.

    Attributes:
        lost: The squared norm of what the basis cannot hold.
        fluctuation: Its squared distance from the run's mean.
    """

    coordinates: Path
    lost: Float[np.ndarray, " times"]
    fluctuation: Float[np.ndarray, " times"]


def coordinates_of(basis: Basis, run: Solution) -> Inexact[Array, "times k"]:
    """`basis.encode(run.ys)`."""
    if (known := known_coordinates(basis, run)) is not None:
        return jnp.asarray(known, basis.blocks[0].modes.dtype)
    return jnp.asarray(map_chunks(lambda _, ys: basis.encode(ys), run.ys))


def known_coordinates(basis: Basis, run: Solution) -> Path | None:
    """None unless they can be had without reading the run."""
    if isinstance(run, EncodedSolution) and run.known.basis.starts_with(basis):
        return run.known.coordinates[:, : basis.rank]
    return None


def encoding_of(basis: Basis, run: Solution) -> Encoding:
    if not (isinstance(run, EncodedSolution) and run.known.basis.starts_with(basis)):
        return _read_encoding(basis, run.ys)
    z, lost, fluctuation = run.known.encoding
    left_out = np.sum(abs(z[:, basis.rank :]) ** 2, axis=1)
    return Encoding(z[:, : basis.rank], lost + left_out, fluctuation)


class NestedBases:
    """An orthonormal basis of one block, which knows the bases that are its leading modes."""

    def __init__(self, largest: Basis) -> None:
        self.largest = largest
        self._matched = weakref.WeakValueDictionary[int, Any]()

    def starts_with(self, basis: Basis) -> bool:
        own, (block, *others) = self.largest.blocks[0], basis.blocks
        given, expected = (block.weights, basis.center), (own.weights, self.largest.center)
        shares_the_rest = list(map(id, jax.tree.leaves(given))) == list(
            map(id, jax.tree.leaves(expected))
        )
        if others or block.duals is not None or not shares_the_rest:
            return False
        if id(block.modes) not in self._matched:  # Each of many runs asks.
            if not all(map(np.array_equal, np.asarray(block.modes), np.asarray(own.modes))):
                return False
            self._matched[id(block.modes)] = block.modes
        return basis.rank <= self.largest.rank


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KnownEncoding:
    basis: NestedBases
    ys: PyTree
    coordinates: Path

    @functools.cached_property
    def encoding(self) -> Encoding:
        return _read_encoding(self.basis.largest, self.ys)


class EncodedSolution(Solution):
    """A run with its coordinates in a large basis, so that no model in that basis reads it again.

    `EncodedSolution.of` makes it, from a run that `as_runs` has accepted.
    """

    known: KnownEncoding = eqx.field(static=True)

    is_checked: ClassVar[bool] = True

    @classmethod
    def of(cls, run: Solution, basis: NestedBases, coordinates: Path) -> "EncodedSolution":
        fields = {field.name: getattr(run, field.name) for field in dataclasses.fields(Solution)}
        return construct(cls, known=KnownEncoding(basis, run.ys, coordinates), **fields)


def _read_encoding(basis: Basis, ys: PyTree) -> Encoding:
    mean = _mean_state(ys) if lies_in_files(ys) else None
    return jax.device_get(map_chunks(lambda _, chunk: _encode(basis, chunk, mean), ys))


def _mean_state(ys: PyTree) -> PyTree:
    def mean(leaf: np.ndarray) -> np.ndarray:
        # Summing differences leaves a variable that never changes exactly as it is.
        first = leaf[0].astype(np.result_type(leaf, float))
        total = sum((chunk - first).sum(axis=0) for _, chunk in chunks_of(leaf))
        return (first + total / len(leaf)).astype(leaf.dtype)

    return jax.tree.map(mean, jax.device_get(ys))


@tuned_jit
def _encode(basis: Basis, ys: PyTree, mean: PyTree | None) -> Any:
    """With no `mean`, these states are the whole run."""

    def squares(states: PyTree) -> Array:
        flatten = basis.layout.flatten
        return jnp.sum(flatten(states).conj() * flatten(basis.weigh(states)), axis=-1).real

    a = basis.encode(ys)
    changes = jax.tree.map(jnp.subtract, ys, index_leaves(ys, 0) if mean is None else mean)
    if mean is None:
        changes = jax.tree.map(lambda change: change - change.mean(axis=0), changes)
    return Encoding(a, squares(subtract(ys, basis.decode(a))), squares(changes))  # type: ignore[arg-type]
