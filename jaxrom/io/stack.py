"""Snapshots gathered as they are read: in memory, or in a memory map if they would crowd it."""

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from jaxrom.io.entry import Refusal
from jaxrom.runtime import memory

# A decomposition in memory needs a few times the size of its snapshots.
_SHARE_OF_MEMORY = 1 / 4


class Stack:
    def __init__(self, expected: int, source: Path, may_map: bool = True) -> None:
        self._expected, self._source, self._may_map = expected, source, may_map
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
            old, self._store = self._store, self._allocate(states.shape[1:], dtype)
            if start:
                self._store[:start] = old[:start]
        self._store[start:end], self._count = states, end

    def array(self) -> Shaped[np.ndarray, "times ..."]:
        return self._store[: self._count]

    def _allocate(self, state_shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        shape = (self._expected, *state_shape)
        size = math.prod(shape) * dtype.itemsize
        if not self._may_map or size <= _SHARE_OF_MEMORY * memory.memory_size():
            return np.empty(shape, dtype)
        folder = tempfile.gettempdir()
        if size > (free := shutil.disk_usage(folder).free):
            raise Refusal(
                f"The snapshots of {self._source} need {size / 1e9:,.1f} GB, which is too much "
                f"for memory, and {folder} has {free / 1e9:,.1f} GB free to stream them through. "
                "Set TMPDIR to a folder on a larger disk."
            )
        # The file has no name, so the system frees it with the array, or when the process ends.
        with tempfile.TemporaryFile(dir=folder) as file:
            return np.memmap(file, dtype, "w+", shape=shape)
