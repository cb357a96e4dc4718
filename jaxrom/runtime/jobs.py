"""Jobs that each end in a file, shared among all devices of all processes.

A process names the files that it wants, and gets them in its own folder. It shares a job only with
processes that want a file of the same name, so they need neither one disk nor the same wishes.
"""

import contextlib
import functools
import queue
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxrom.runtime.deadline import OutOfTime
from jaxrom.runtime.files import written_whole
from jaxrom.runtime.messages import broadcast, exchange
from jaxrom.runtime.threads import in_parallel


class Job(NamedTuple):
    """`run` writes the file at `path`, whose name stands for all that is in it.

    Attributes:
        is_thread_safe: Whether others may run beside it in one process.
    """

    path: Path
    run: Callable[[], Any]
    is_thread_safe: bool = True


class _Wishes(NamedTuple):
    """Of one process: whether it has each file that it wants, and how many it can make at once."""

    files: dict[str, bool]
    workers: int


def share(jobs: Sequence[Job]) -> None:
    """Get these files made. One that fails is left for the caller to run, and to meet its error.

    With several processes, call this inside `sharing_jobs`.
    """
    _round({job.path.name: job for job in jobs})


@contextlib.contextmanager
def sharing_jobs() -> Iterator[None]:
    """A process that has finished, or failed, answers the others until they have too."""
    try:
        yield
    except Exception:
        _answer_the_rest()
        raise
    _answer_the_rest()


def _answer_the_rest() -> None:
    while _round({}):
        pass


def _round(jobs: dict[str, Job]) -> bool:
    """Whether any process wanted a file."""
    workers = jax.local_device_count() if all(x.is_thread_safe for x in jobs.values()) else 1

    def wishes() -> list[_Wishes]:
        files = {name: job.path.exists() for name, job in jobs.items()}
        return [_Wishes(*each) for each in exchange([files, workers])]

    before = wishes()
    if not any(each.files for each in before):
        return False
    _run_on_devices([jobs[name] for name in _deal(before)[jax.process_index()]], workers)
    _hand_round(jobs, wishes())
    return True


def _deal(wishes: list[_Wishes]) -> list[list[str]]:
    """For each process, its part of the files that none has."""
    hands: list[list[str]] = [[] for _ in wishes]
    for name in _names(wishes):
        takers = [number for number, own in enumerate(wishes) if name in own.files]
        if not any(wishes[number].files[name] for number in takers):
            hands[min(takers, key=lambda x: len(hands[x]) / wishes[x].workers)].append(name)
    return hands


def _run_on_devices(jobs: list[Job], workers: int) -> None:
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in jax.local_devices()[:workers]:
        free.put(device)

    def run(job: Job) -> None:
        device = free.get()
        try:  # Even if its time is over, the others wait to hear from this process.
            with jax.default_device(device), contextlib.suppress(Exception, OutOfTime):
                job.run()
        finally:
            free.put(device)

    in_parallel((functools.partial(run, job) for job in jobs), threads=workers)


def _hand_round(jobs: dict[str, Job], wishes: list[_Wishes]) -> None:
    """Send each file to the processes that want it and cannot see it."""
    for name in _names(wishes):
        has = [own.files.get(name) for own in wishes]
        if True in has and False in has:
            source, own = has.index(True), jax.process_index()
            data = broadcast(jobs[name].path.read_bytes() if own == source else b"", source)
            if has[own] is False:
                with written_whole(jobs[name].path) as file:
                    file.write(data)


def _names(wishes: list[_Wishes]) -> list[str]:
    return list(dict.fromkeys(name for own in wishes for name in own.files))
