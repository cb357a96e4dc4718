"""A Ctrl-C that was lost on its way up is raised again, at the next compiled call or step.

Python drops one that arrives in a finaliser or in JAX's callback of the garbage collector. jaxlib
drops some too, and turns others into errors of its own. So the signal itself is noted.
"""

import contextvars
import functools
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Worker threads copy the context, and so stop too.
_signals: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("signals", default=None)


def interruptible(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work that may run long. A program that handles Ctrl-C itself keeps its handler."""

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _signals.set([])
        try:
            signal.signal(signal.SIGINT, _note_and_raise)
            result = function(*args, **kwargs)
        except Exception:
            check_interrupt()
            raise
        finally:
            if signal.getsignal(signal.SIGINT) is _note_and_raise:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        check_interrupt()
        return result

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _signals.get() is not None or not _has_default_handler():
            return function(*args, **kwargs)
        # In a context of its own, so that no note outlives the call, wherever that is cut off.
        return contextvars.copy_context().run(run, *args, **kwargs)

    return wrapped


def check_interrupt() -> None:
    if _signals.get():
        raise KeyboardInterrupt from None


def _has_default_handler() -> bool:
    """Only the main thread gets signals. Ours is still set if Ctrl-C cut off its removal."""
    is_main = threading.current_thread() is threading.main_thread()
    defaults = signal.default_int_handler, _note_and_raise
    return is_main and signal.getsignal(signal.SIGINT) in defaults


def _note_and_raise(number: int, frame: FrameType | None) -> None:
    if (signals := _signals.get()) is not None:
        signals.append(number)
    signal.default_int_handler(number, frame)
