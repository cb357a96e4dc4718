"""Fair timing: contenders take turns, so that a slow spell of the machine hits them all."""

import argparse
import dataclasses
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from jaxrom.runtime.timing import timed

# Short work is repeated, as BLAS's threads spin for a while after the turn before.
_TURN_SECONDS = 0.5


@dataclasses.dataclass
class Result:
    value: Any
    seconds: float
    compile_seconds: float


class Target(NamedTuple):
    work: str
    reached: float
    goal: float
    note: str
    at_most: bool = False

    @classmethod
    def speedup(cls, work: str, baseline: float, ours: Result, goal: float) -> "Target":
        note = f"{ours.seconds:.3g} s against {baseline:.3g}, compile {ours.compile_seconds:.1f} s"
        return cls(work, baseline / ours.seconds, goal, note)


def parse_arguments(parser: argparse.ArgumentParser | None = None) -> argparse.Namespace:
    """Read the command line, with a `--device` flag added, and see that JAX runs on that device."""
    parser = parser or argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], help="default: a GPU if there is one")
    arguments = parser.parse_args()
    if arguments.device not in (None, jax.default_backend()):
        if arguments.device == "gpu":
            parser.error("JAX sees no GPU. Install jaxrom[cuda], and leave JAX_PLATFORMS unset.")
        # Imports have made arrays already, and JAX cannot change its platform after that.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"JAX_PLATFORMS": "cpu"})
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}, JAX {jax.__version__}")
    return arguments


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Result]:
    """The best time of each over `rounds` turns, compiling apart."""
    _keep_freed_memory()
    results = {}
    for name, work in contenders.items():
        value, timing = timed(work)
        results[name] = Result(value, timing.run, timing.compile)
    for _ in range(rounds - 1):
        for name, work in contenders.items():
            end = time.perf_counter() + _TURN_SECONDS
            while time.perf_counter() < end:
                results[name].seconds = min(results[name].seconds, timed(work)[1].run)
    return results


def _keep_freed_memory() -> None:
    """Else NumPy's temporaries may fault in new pages each time, which can triple a baseline.

    Once glibc has freed a block of up to 32 MB, it reuses the memory of all smaller ones.
    """
    np.empty(31 * 2**20, np.uint8)


def in_own_process(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the most gigabytes that a new process held to get it. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, work).result()


def _with_peak_memory(work: Callable[[], Any]) -> tuple[Any, float]:
    value = work()
    # `getrusage` would count what the parent held when it started this process.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return value, int(kilobytes) * 1024 / 1e9


def print_targets(targets: list[Target]) -> None:
    def row(work: str, reached: float, goal: float, note: str, at_most: bool) -> list[Any]:
        met = reached <= goal if at_most else reached >= goal
        return [work, reached, f"{'≤' if at_most else '≥'} {goal:g}", "yes" if met else "NO", note]

    print_table("", ["Work", "Reached", "Target", "Met", "Notes"], [row(*x) for x in targets])


def print_table(title: str, headers: list[str], rows: list[list[Any]]) -> None:
    table = Table(*headers, title=title, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(cell if isinstance(cell, str) else f"{float(cell):.4g}" for cell in row))
    Console(width=160).print(table)
