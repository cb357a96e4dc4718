"""One array in a file, as every format's reader describes it, and the errors that they share."""

import contextlib
import enum
import importlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.io

# What the libraries raise on bytes that they do not expect.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, OSError, EOFError, RuntimeError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError),
)


class Role(enum.Enum):
    """How an entry counts when the user gives no name."""

    # An ordinary array: the snapshots, if no other could be.
    PLAIN = enum.auto()
    # Inside a struct, behind a link, or unreadable. Often settings, so it counts only if large.
    INNER = enum.auto()
    # Text, coordinates, or a second name for other entries. It never counts.
    ASIDE = enum.auto()


class Entry(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    # Why it cannot be snapshots.
    fault: str | None = None
    # Whether the format stores a vector as a matrix.
    padded: bool = False
    role: Role = Role.PLAIN
    # How many numbers it may hold, where its shape does not tell.
    hidden_size: float | None = None
    # Whether NaN stands for a value that the file marks as missing.
    has_fills: bool = False
    # The axis of time, where the file names one.
    time_axis: int | None = None
    # Whether the reader made that axis, by stacking the file's steps.
    stacked: bool = False
    times: Callable[[], np.ndarray | None] = lambda: None
    volumes: Callable[[], np.ndarray | None] = lambda: None
    # What `read_fields` takes instead, such as a table without its column of times.
    as_fields: "Entry | None" = None
    # For a field of a mesh file: the `Mesh` of its first step, and "point" or "cell".
    mesh: Callable[[], tuple[Any, Any]] | None = None

    @property
    def size(self) -> float:
        return math.prod(self.shape) if self.hidden_size is None else self.hidden_size

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.itemsize


def unreadable(shape: tuple[int, ...], fault: str, hidden_size: float | None = None) -> Entry:
    """Something that is listed, but cannot be read."""

    def refuse() -> np.ndarray:
        raise ValueError(f"an array in it {fault}")

    return Entry(shape, 0, refuse, fault, role=Role.INNER, hidden_size=hidden_size)


def type_fault(dtype: np.dtype) -> str | None:
    return None if dtype.kind in "biufc" else f"holds {dtype}, not numbers. Save a plain array."


class Refusal(ValueError):
    """A file's fault, already put in words that name it and the remedy."""


@contextlib.contextmanager
def reading(path: Path, kind: str = "") -> Iterator[None]:
    """Turn a library's complaint about a file into one that names it, and its format if known."""
    try:
        yield
    except Refusal:
        raise
    except PermissionError as error:
        raise Refusal(
            f"{error.filename or path} may not be read. Check its permissions."
        ) from error
    except _DAMAGE as error:
        if kind:
            raise Refusal(
                f"{path} cannot be read in the {kind} format ({error!s:.150}). If it is cut short, "
                "copy it again, and check that no program is still writing it. If ParaView opens "
                "it, save it from there as .pvd."
            ) from error
        raise Refusal(
            f"{path} cannot be read, and is likely truncated or damaged ({error!s:.150}). Save or "
            "copy it again, and check that no program is still writing it."
        ) from error


def import_extra(module: str, extra: str, reason: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Refusal(
            f'{reason}, which needs {module}. Install it with: pip install "jaxrom[{extra}]"'
        ) from error
