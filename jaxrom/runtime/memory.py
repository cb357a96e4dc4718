"""Refusing data that cannot fit in memory, before any of it is read."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(size: int, what: str) -> None:
    if size > (room := memory_size()):
        raise ValueError(
            f"{what}: that needs {size / 1e9:,.1f} GB, and memory holds {room / 1e9:,.1f} GB. "
            "Stream it instead: jaxrom.Solution and jaxrom.pod take a memory map, "
            'np.load(path, mmap_mode="r"), or an h5py dataset, and pod an iterator of chunks.'
        )


def memory_size() -> float:
    """The machine's bytes of memory, or its container's; inf where the system does not say."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
