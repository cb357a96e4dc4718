"""A time limit on work that is not to be changed for it. It ends at the next compiled call."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Iterator

from jaxrom.runtime.interrupts import check_interrupt

_deadline = contextvars.ContextVar("deadline", default=math.inf)
_given_up: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "given_up", default=None
)


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through code that handles errors."""


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """In this thread, and by `time.perf_counter`. An earlier deadline stays in force."""
    token = _deadline.set(min(deadline, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextlib.contextmanager
def unless_set(event: threading.Event) -> Iterator[None]:
    """Another thread can end this one's work, as a deadline would."""
    token = _given_up.set(event)
    try:
        yield
    finally:
        _given_up.reset(token)


def seconds_left() -> float:
    deadline = _deadline.get()
    return deadline if deadline == math.inf else deadline - time.perf_counter()


def check_deadline() -> None:
    check_interrupt()
    if seconds_left() < 0 or ((event := _given_up.get()) and event.is_set()):
        raise OutOfTime
