"""Bytes between the processes of `jax.distributed`. All of them must make each call, in order."""

import itertools
import json
from typing import Any

import jax
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils

_PIECE = 2**24  # In bytes.
_LONGEST_WAIT = 30 * 24 * 3600 * 1000  # In milliseconds.

_barriers = itertools.count()


def exchange(message: Any) -> list[Any]:
    """Every process's message, which is anything that JSON holds. They may come days apart."""
    if jax.process_count() == 1:
        return [message]
    _wait_for_all()
    data = json.dumps(message).encode()
    sizes = np.ravel(multihost_utils.process_allgather(np.int32(len(data))))
    rows = multihost_utils.process_allgather(_padded(data, sizes.max()))
    return [json.loads(row.tobytes()[:size]) for row, size in zip(rows, sizes, strict=True)]


def broadcast(data: bytes, source: int) -> bytes:
    """The `data` of the process with that index."""
    size, is_source = exchange(len(data))[source], jax.process_index() == source
    pieces = []
    for start in range(0, size, _PIECE):
        length = min(_PIECE, size - start)
        own = _padded(data[start : start + length] if is_source else b"", length)
        piece = multihost_utils.broadcast_one_to_all(own, is_source)
        pieces.append(np.asarray(piece, own.dtype).tobytes()[:length])
    return b"".join(pieces)


def _padded(data: bytes, size: int) -> np.ndarray:
    """To a power of two, since each length compiles anew."""
    length = 2 ** max(int(size - 1).bit_length(), 12)
    return np.frombuffer(data.ljust(length, b"\0"), np.int32)


def _wait_for_all() -> None:
    """A collective gives up on a late process within minutes. JAX has no public way to wait."""
    if (client := distributed.global_state.client) is not None:
        client.wait_at_barrier(f"jaxrom-{next(_barriers)}", _LONGEST_WAIT)
