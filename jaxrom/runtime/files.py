"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """An `.npz` file with no pickle in it."""
    with written_whole(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


@contextlib.contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Until the file is complete, any earlier one stays whole."""
    path = path.resolve()  # Replace what a link points to, not the link.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
