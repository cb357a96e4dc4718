"""A class for each kind of warning, so that `warnings.filterwarnings` can tell them apart."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from typing import TypeAlias

import equinox

# The package, and the frames of its decorators and of a module's methods.
_NOT_THE_USERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    contextlib.__file__,
    os.path.dirname(equinox.__file__) + os.sep,
)


class JaxromWarning(UserWarning):
    """The base of all of jaxrom's warnings."""


class PrecisionWarning(JaxromWarning):
    """Data is about to be rounded to 32 bits."""


class DataWarning(JaxromWarning):
    """A file may not have been read as it was meant."""


class RankWarning(JaxromWarning):
    """The snapshots have fewer modes than were asked for."""


class SamplingWarning(JaxromWarning):
    """The sampled rows miss the rates by much more than the tolerance."""


class InactiveTermWarning(SamplingWarning):
    """A term of the right-hand side is zero on all the data, and so is left out of the model."""


class CostWarning(JaxromWarning):
    """The values are right, but take more time or memory than they should."""


class ToleranceWarning(JaxromWarning):
    """`reduce` or `tune` could not do what was asked."""


class SignalWarning(JaxromWarning):
    """A solve goes beyond a signal's knots, or steps over a pulse in it."""


class ExtrapolationWarning(JaxromWarning):
    """A model from `reduce` is run on something unlike what it was validated on."""


class ExportWarning(JaxromWarning):
    """An exported model lacks something: a binary, an input, or a start that follows `args`."""


Collected: TypeAlias = list[tuple[str, type[JaxromWarning]]]

_collecting: contextvars.ContextVar[Collected | None] = contextvars.ContextVar(
    "collecting", default=None
)


@contextlib.contextmanager
def collected() -> Iterator[Collected]:
    """Gather this thread's calls of `warn`, as (message, kind), in place of emitting them.

    `warnings.catch_warnings` is global, and would swallow the warnings of other threads too.
    """
    found: Collected = []
    token = _collecting.set(found)
    try:
        yield found
    finally:
        _collecting.reset(token)


def warn(message: str, kind: type[JaxromWarning]) -> None:
    """Warn, pointing at the user's line however deep in the package the cause was found."""
    if (found := _collecting.get()) is not None:
        found.append((message, kind))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
