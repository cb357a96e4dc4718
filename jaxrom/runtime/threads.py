"""Independent pieces of work on several cores. NumPy and the compiler release Python's lock."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxrom.core.warnings import Collected, collected, warn
from jaxrom.runtime.deadline import unless_set

Result = TypeVar("Result")

# Each holds its own working arrays, and Python's share of the work does not speed up.
_MOST_THREADS = 4

_user_code: contextvars.ContextVar[Any] = contextvars.ContextVar("user_code", default=None)


def map_in_parallel(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    return in_parallel(functools.partial(function, item) for item in items)


def in_parallel(works: Iterable[Callable[[], Result]], threads: int | None = None) -> list[Result]:
    """The results, warnings and first error that calling them in turn would give.

    `threads` is for work that runs on devices, and so is not bound by the cores.
    """
    works, cores = list(works), _count_cores()
    threads = min(len(works), threads or count_threads())
    if threads < 2 or _user_code.get() is not None:
        return [work() for work in works]
    lock, given_up = threading.RLock(), threading.Event()
    # JAX keeps these for each thread.
    settings = [jax.enable_x64, jax.default_device, jax.default_matmul_precision]
    values = [setting.value for setting in settings]

    def run(work: Callable[[], Result]) -> tuple[Result, Collected]:
        _user_code.set(lock)
        with contextlib.ExitStack() as stack, unless_set(given_up), collected() as warnings:
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return work(), warnings

    # An idle thread of BLAS spins, and would take a core from the other work.
    with (
        _libraries().limit(limits=max(cores // threads, 1)),
        concurrent.futures.ThreadPoolExecutor(threads) as pool,
    ):
        futures = [pool.submit(contextvars.copy_context().run, run, work) for work in works]
        try:
            found = [future.result() for future in futures]
        finally:
            given_up.set()
            pool.shutdown(cancel_futures=True)
    for message, kind in (each for _, warnings in found for each in warnings):
        warn(message, kind)
    return [result for result, _ in found]


@contextlib.contextmanager
def without_blas_threads() -> Iterator[None]:
    """For many small factorisations. On a busy machine, their threads wait for each other."""
    with _libraries().limit(limits=1):
        yield


def count_threads() -> int:
    return min(_count_cores(), _MOST_THREADS)


def one_at_a_time() -> contextlib.AbstractContextManager[Any]:
    """For a user's code, which may not expect a second thread."""
    return _user_code.get() or contextlib.nullcontext()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
