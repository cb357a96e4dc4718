"""`reduce` on snapshots in memory maps: the memory of its own, and tenfold growth. Linux only.

The snapshots are written to a temporary folder first, so TMPDIR needs room for them.
"""

import argparse
import functools
import tempfile
import threading
import time
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxrom
from benchmarks.timing import Target, in_own_process, parse_arguments, print_targets

RATES, SPAN = np.linspace(1.0, 1.5, 10), 6.0


def logistic(t: Array, y: Array, rate: Array) -> Array:
    """Quadratic, so it folds into tensors."""
    return 0.1 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) + rate * y * (1 - y)


def saturating(t: Array, y: Array, rate: Array) -> Array:
    """No polynomial, so it is sampled."""
    flux = jnp.tanh(jnp.roll(y, -1) - y)
    return 0.1 * (flux - jnp.roll(flux, 1)) + rate * jnp.sin(jnp.pi * y) / jnp.sqrt(9 + y**2)


# For each case: what makes the data, and what `reduce` is given.
CASES = {"folded": (logistic, logistic), "sampled": (saturating, saturating)}
CASES |= {"data": (logistic, None)}
# The entries of a state.
SHAPES = {"wide": 1_000_000, "long": 10_000}


class Measurement(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    model: str


def write_runs(folder: Path, case: str, size: int, gigabytes: float) -> None:
    """A bump that grows into two fronts."""
    times = max(round(gigabytes * 1e9 / (8 * size * len(RATES))), 5)
    ts, x = np.linspace(0, SPAN, times), np.linspace(-1, 1, size)
    dt = ts[1] / np.ceil(ts[1] / 0.1)
    for number, rate in enumerate(RATES):
        y0 = 0.5 * np.exp(-8 * x**2)
        run = jaxrom.solve(CASES[case][0], y0, ts, dt=dt, args=rate, scheme=jaxrom.RK4())
        np.save(folder / f"{number}.npy", run.ys)


def own_gigabytes() -> float:
    """Anonymous memory, which leaves out the pages of files that the system can take back."""
    kilobytes = Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]
    return int(kilobytes) * 1024 / 1e9


def reduce_runs(folder: Path, case: str) -> Measurement:
    readings, done = [own_gigabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(own_gigabytes())

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter(), time.process_time()
    maps = [np.load(folder / f"{number}.npy", mmap_mode="r") for number in range(len(RATES))]
    ts = np.linspace(0, SPAN, len(maps[0]))
    runs = [jaxrom.Solution(ts, ys, rate) for ys, rate in zip(maps, RATES, strict=True)]
    best = jaxrom.reduce(CASES[case][1], runs, tol=1e-2, progress=False)
    done.set()
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    assert best.ok
    kind, rank = type(best.rom.sample).__name__, best.rom.basis.rank
    return Measurement(*seconds, max(readings), f"{kind}, K = {rank}, held out {best.error:.2g}")


def measure_one(case: str, shape: str, gigabytes: float) -> Measurement:
    with tempfile.TemporaryDirectory() as name:
        in_own_process(functools.partial(write_runs, Path(name), case, SHAPES[shape], gigabytes))
        return in_own_process(functools.partial(reduce_runs, Path(name), case))[0]


def measure(
    cases: Iterable[str] = CASES, shapes: Collection[str] = SHAPES, gigabytes: float = 6.5
) -> list[Target]:
    targets = []
    for case in cases:
        for shape in shapes:
            few, many = (measure_one(case, shape, x) for x in (gigabytes / 10, gigabytes))
            name = f"{case}, N = {SHAPES[shape]:,}"
            times = (
                f"{many.seconds:.0f} s against {few.seconds:.0f}; "
                f"of CPU {many.cpu_seconds:.0f} against {few.cpu_seconds:.0f}"
            )
            targets += [
                Target(f"{name}: GB for {gigabytes:g}", many.gigabytes, 3, many.model, True),
                Target(f"{name}: tenfold", many.seconds / few.seconds, 12, times, True),
            ]
    return targets


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--gigabytes", type=float, default=6.5)
    arguments = parse_arguments(parser)
    print_targets(measure(arguments.cases, arguments.shapes, arguments.gigabytes))
