"""A time limit on work that is not to be changed for it. It ends at the next compiled call."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)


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


def seconds_left() -> float:
    deadline = _deadline.get()
    return deadline if deadline == math.inf else deadline - time.perf_counter()


def check_deadline() -> None:
    if seconds_left() < 0:
        raise OutOfTime
