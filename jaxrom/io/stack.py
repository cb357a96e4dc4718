"""Snapshots gathered as they are read: in memory, or in a temporary file if they would crowd it."""

import math

import numpy as np
from jaxtyping import Shaped

from jaxrom.core.scratch import scratch_array
from jaxrom.io.entry import Refusal
from jaxrom.runtime import memory

# A decomposition in memory needs a few times the size of its snapshots.
_SHARE_OF_MEMORY = 1 / 4


def crowds_memory(size: int) -> bool:
    return size > _SHARE_OF_MEMORY * memory.memory_size()


class Stack:
    def __init__(self, expected: int, may_map: bool = True) -> None:
        self._expected, self._may_map = expected, may_map
        self._store: np.ndarray = np.empty(0, bool)
        self._count = 0

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._store.shape[1:]

    def extend(self, states: Shaped[np.ndarray, "times ..."]) -> None:
        start, end = self._count, self._count + len(states)
        dtype = np.result_type(self._store, states).newbyteorder("=")
        if end > len(self._store) or dtype != self._store.dtype:
            if end > self._expected:
                self._expected = end + end // 2
            old, shape = self._store, (self._expected, *states.shape[1:])
            is_mapped = self._may_map and crowds_memory(math.prod(shape) * dtype.itemsize)
            try:
                self._store = scratch_array(shape, dtype) if is_mapped else np.empty(shape, dtype)
            except OSError as error:  # It is no fault of the file that is being read.
                raise Refusal(f"The snapshots are too large for memory. {error}") from error
            if start:
                self._store[:start] = old[:start]
        self._store[start:end], self._count = states, end

    def array(self) -> Shaped[np.ndarray, "times ..."]:
        return self._store[: self._count]
