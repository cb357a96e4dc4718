"""Large arrays in temporary files. The system keeps in memory only what it has room for."""

import contextlib
import contextvars
import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

# An array of fewer bytes is not worth a file.
SCRATCH_FROM = 2**20
# Each map holds one of the process's few file descriptors, so arrays share files of this size.
_SHARED_FILE = 2**26

_spares_memory = contextvars.ContextVar("spares_memory", default=False)


@contextlib.contextmanager
def sparing_memory(wanted: bool) -> Iterator[None]:
    """For work on snapshots that lie in files, whose owner has no memory to spare."""
    token = _spares_memory.set(wanted)
    try:
        yield
    finally:
        _spares_memory.reset(token)


def work_array(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """`np.empty`, or inside `sparing_memory` a `scratch_array`."""
    return scratch_array(shape, dtype) if _spares_memory.get() else np.empty(shape, dtype)


def scratch_array(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """As `np.empty`, but in a file that goes when its arrays do, or when the process is killed."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < SCRATCH_FROM:
        return np.empty(shape, dtype)
    mapping, offset = (_new_file(size), 0) if size > _SHARED_FILE // 4 else _shared.claim(size)
    return np.ndarray(shape, dtype, mapping, offset)


class _SharedFile:
    """The latest file for small arrays, and how much of it is taken."""

    def __init__(self) -> None:
        self._mapping: Callable[[], mmap.mmap | None] = lambda: None
        self._taken, self._lock = 0, threading.Lock()

    def claim(self, size: int) -> tuple[mmap.mmap, int]:
        with self._lock:
            if (mapping := self._mapping()) is None or self._taken + size > _SHARED_FILE:
                mapping = _new_file(_SHARED_FILE)
                self._mapping, self._taken = weakref.ref(mapping), 0
            offset = self._taken
            self._taken += size + -size % mmap.PAGESIZE
            return mapping, offset


_shared = _SharedFile()


def _new_file(size: int) -> mmap.mmap:
    try:
        with tempfile.TemporaryFile(prefix="jaxrom-") as file:
            # Writing to a map on a full disk is a crash and not an error, so claim the room now.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise OSError(
            f"Cannot keep {size / 1e9:.3g} GB in a temporary file in {tempfile.gettempdir()} "
            f"({error.strerror}). Set TMPDIR to a folder on a disk that has room."
        ) from error
