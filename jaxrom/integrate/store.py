"""Where a sweep's results gather: in memory, or in files from which it can resume."""

import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxrom.runtime.files import write_arrays
from jaxrom.runtime.footprint import size_in_bytes
from jaxrom.runtime.memory import memory_size


class MemoryStore:
    """Arrays for `count` members, each shaped as `member` is."""

    def __init__(self, member: PyTree, count: int) -> None:
        needed = count * sum(map(size_in_bytes, jax.tree.leaves(member)))
        if needed > memory_size():
            raise MemoryError(
                f"The results of {count} members take {needed / 1e9:.3g} GB, more than this "
                "machine has. Keep less with keep= or save=, or write them out with directory=."
            )
        self.done = 0
        self._arrays = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), member)

    def append(self, chunk: Sequence[np.ndarray]) -> None:
        for array, part in zip(jax.tree.leaves(self._arrays), chunk, strict=True):
            array[self.done : self.done + len(part)] = part
        self.done += len(chunk[0])

    def results(self) -> PyTree:
        return self._arrays


class DiskStore:
    """One `.npy` file for each array. The first process writes them, and all read the result.

    `progress.npz` counts the members that are safely on disk, so a kill loses one chunk at most.
    """

    def __init__(self, member: PyTree, count: int, directory: Path, key: str) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(member)
        names = [jax.tree_util.keystr(path[:1], simple=True) for path, _ in leaves]
        self._files = [directory / f"{name}.{i}.npy" for i, name in enumerate(names)]
        self._progress, self._key = directory / "progress.npz", key
        self._writes = jax.process_index() == 0
        self.done = self._resume(count)
        if jax.process_count() > 1:
            self.done = int(multihost_utils.broadcast_one_to_all(np.int32(self.done)))
        if self._writes and self.done == 0:
            self._commit()
            for file, (_, leaf) in zip(self._files, leaves, strict=True):
                np.lib.format.open_memmap(file, "w+", leaf.dtype, (count, *leaf.shape))

    def append(self, chunk: Sequence[np.ndarray]) -> None:
        start, self.done = self.done, self.done + len(chunk[0])
        if not self._writes:
            return
        for path, part in zip(self._files, chunk, strict=True):
            # Not through a memory map, where a full disk is a crash and not an error.
            with path.open("r+b") as file:
                file.seek(np.load(path, mmap_mode="r").offset + start * part[0].nbytes)
                file.write(part.tobytes())
                file.flush()
                os.fsync(file.fileno())
        self._commit()

    def results(self) -> PyTree:
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("sweep written")
        return jax.tree.unflatten(self._structure, [np.load(x, mmap_mode="r") for x in self._files])

    def _commit(self) -> None:
        write_arrays(self._progress, {"key": self._key, "done": self.done})

    def _resume(self, count: int) -> int:
        directory, remedy = self._progress.parent, "Choose another directory, or delete this one."
        if not self._progress.exists():
            if taken := [file.name for file in self._files if file.exists()]:
                raise FileExistsError(f"The sweep would overwrite {directory / taken[0]}. {remedy}")
            return 0
        try:
            with self._progress.open("rb") as file, np.load(file) as progress:
                key, done = str(progress["key"]), int(progress["done"])
            if key == self._key and done:
                for path in self._files:
                    np.load(path, mmap_mode="r")[count - 1]
        except Exception as error:
            raise ValueError(f"The sweep in {directory} is damaged ({error}). {remedy}") from error
        if key != self._key:
            raise FileExistsError(
                f"{directory} holds a sweep with another model, inputs or settings. {remedy}"
            )
        return done
