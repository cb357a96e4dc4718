"""A basis as NumPy matrices, so that fitting an evaluator compiles nothing for each new rank."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.trees import index_leaves
from jaxrom.folding.frame import STATES_AT_ONCE

Matrix = Inexact[np.ndarray, "k n"]


class HostBasis:
    """V, V⁺ and u_ref on the flattened state, in double precision."""

    def __init__(self, basis: Basis) -> None:
        self._basis, self.layout = basis, basis.layout

    @functools.cached_property
    def modes(self) -> Matrix:
        return self._joined([np.asarray(block.modes) for block in self._basis.blocks])

    @functools.cached_property
    def duals(self) -> Matrix:
        rows = []
        for block in self._basis.blocks:
            own = _widened(block.modes if block.duals is None else block.duals)
            rows.append(weigh(to_host(block.weights), own).conj())
        return self._joined(rows)

    @functools.cached_property
    def center(self) -> Inexact[np.ndarray, " n"]:
        center = self._basis.center
        return np.zeros(self.layout.size) if center is None else _widened(self.flatten(center))

    @property
    def dtype(self) -> np.dtype:
        """The basis's own type."""
        arrays = [x.modes for x in self._basis.blocks] + jax.tree.leaves(self._basis.center)
        return np.result_type(*(x.dtype for x in arrays))

    def flatten(self, states: PyTree) -> Inexact[np.ndarray, "*batch n"]:
        return np.asarray(self.layout.flatten(jax.device_get(states)))

    def encode(self, states: PyTree) -> Inexact[np.ndarray, "m k"]:
        """The coordinates of a stack of states."""
        states = jax.device_get(states)
        starts = range(0, len(jax.tree.leaves(states)[0]), STATES_AT_ONCE)
        pieces = (index_leaves(states, slice(i, i + STATES_AT_ONCE)) for i in starts)
        return np.vstack([(self.flatten(piece) - self.center) @ self.duals.T for piece in pieces])

    def _joined(self, blocks: list[np.ndarray]) -> Matrix:
        """The block-diagonal matrix."""
        if self.layout.split is None:
            return _widened(blocks[0])
        joined = np.zeros((self._basis.rank, self.layout.size), np.result_type(*blocks, float))
        start = 0
        for block, columns in zip(blocks, self.layout.block_rows(), strict=True):
            joined[start : start + len(block), columns] = block
            start += len(block)
        return joined


def in_batches(items: Sequence[Any] | np.ndarray) -> Iterator[Any]:
    starts = range(0, len(items), STATES_AT_ONCE)
    return (items[start : start + STATES_AT_ONCE] for start in starts)


def _widened(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(np.result_type(array, float), copy=False)
