"""Held-out error against time for linear, local, quadratic and neural spaces, on a 2D shock."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.models import shock2d
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom.runtime.timing import timed

MODEL = shock2d()
CELLS = np.arange(MODEL.y0[0].size).reshape(MODEL.y0[0].shape)
# Every reduced model takes the same steps, four times as long as the full model's.
STEPS: dict[str, Any] = {"dt": 0.25, "scheme": jaxrom.RK4()}
TAU = 0.005
# The sample's rate modes for each mode of the state.
RATE_MODES = 3

LARGE_RANK = 150
LINEAR_RANKS = (50, 100)
LOCAL_SIZES = ((12, 12), (20, 12))  # The rank and the count.
QUADRATIC_RANKS = (15, 30)
NEURAL_RANKS = (5, 10)


class Entry(NamedTuple):
    kind: str
    label: str
    rom: jaxrom.APG


def entries(basis: jaxrom.Basis, runs: list[jaxrom.Solution]) -> Iterator[Entry]:
    """Hyper-reduced APG models. Their samples serve Galerkin too."""

    def sampled(space: jaxrom.spaces.AbstractSpace) -> jaxrom.APG:
        rom = jaxrom.APG(MODEL.rhs, space, TAU)
        return jaxrom.hyperreduce(rom, runs, cells=CELLS, rank=RATE_MODES * space.rank)

    for rank, count in LOCAL_SIZES:
        space = jaxrom.spaces.local(basis, runs, rank=rank, count=count)
        yield Entry("local", f"{count} × {rank}", sampled(space))
    for rank in LINEAR_RANKS:
        linear = sampled(basis.truncate(rank))
        yield Entry("linear", str(rank), linear)

    # A curved space is sampled as its basis is, so these share the last linear model's sample.
    def curved(rank: int, **settings: Any) -> jaxrom.APG:
        space = jaxrom.spaces.curved(linear.basis, runs, rank=rank, **settings)
        return jaxrom.APG(MODEL.rhs, space, TAU, sample=linear.sample)

    for rank in QUADRATIC_RANKS:
        yield Entry("quadratic", str(rank), curved(rank))
    for rank in NEURAL_RANKS:
        sizes = rank, linear.basis.rank - rank
        network = eqx.nn.MLP(*sizes, 64, 2, jax.nn.gelu, key=jax.random.key(0))
        yield Entry("neural", str(rank), curved(rank, tail=network))


def worst_error(states: Any, full: jaxrom.Solution) -> float:
    """The fluctuation error of the worse of the two variables."""
    exact = np.asarray(full.ys)
    misses = np.sum((np.asarray(states) - exact) ** 2, axis=(0, 2, 3))
    spreads = np.sum((exact - exact.mean(axis=0)) ** 2, axis=(0, 2, 3))
    return float(np.sqrt(misses / spreads).max())


def best_time(work: Callable[[], Any]) -> tuple[Any, float]:
    value = jax.block_until_ready(work())
    seconds, end = [timed(work)[1].run], time.perf_counter() + 0.5
    while time.perf_counter() < end or len(seconds) < 3:
        seconds.append(timed(work)[1].run)
    return value, min(seconds)


def solve(rom: Any, z0: Any) -> jax.Array:
    return jaxrom.solve(rom, z0, MODEL.ts, args=MODEL.test, throw=False, **STEPS).ys


def solve_from_state(rom: Any) -> jax.Array:
    return solve(rom, rom.basis.encode(MODEL.y0))


def measure() -> Results:
    runs = [MODEL.solve(args) for args in MODEL.train]
    held_out, full_seconds = best_time(lambda: MODEL.solve(MODEL.test))
    basis = jaxrom.pod(runs, rank=LARGE_RANK, center=True, scale_axis=0)
    rows = []
    for kind, label, apg in entries(basis, runs):
        galerkin = jaxrom.Galerkin(MODEL.rhs, apg.space, sample=apg.sample)
        for projection, rom in (("Galerkin", galerkin), ("APG", apg)):
            zs, seconds = best_time(functools.partial(solve, rom, rom.basis.encode(MODEL.y0)))
            _, from_state = best_time(functools.partial(solve_from_state, rom))
            error = worst_error(rom.basis.decode(zs), held_out)
            rows.append([kind, label, projection, error, seconds, from_state])
            print(f"{kind} {label}, {projection}: {error:.2%} in {seconds:.3g} s", flush=True)
    return {"full": full_seconds, "rows": rows}


def show(results: Results, figure: Figure) -> None:
    full, rows = results["full"], results["rows"]
    headers = ["Space", "Size", "Projection", "Error, %", "Speed-up", "From a full y0"]
    table = [[*row[:3], 100 * row[3], full / row[4], full / row[5]] for row in rows]
    print_table("shock2d, held out; nan is a failed run", headers, table)

    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, projection in zip(axes, ("Galerkin", "APG"), strict=True):
        for kind in ("linear", "local", "quadratic", "neural"):
            own = [row for row in rows if row[0] == kind and row[2] == projection]
            ax.loglog([row[4] for row in own], [row[3] for row in own], "o-", label=kind)
            for _, label, _, error, seconds, _ in own:
                ax.annotate(label, (seconds, error), (4, 4), textcoords="offset points", size=8)
        ax.axvline(full, color="k", ls=":", label="full model")
        ax.set(title=projection, xlabel="seconds for one solve")
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="held-out error of the worse variable")
    axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


if __name__ == "__main__":
    run_study("shock-spaces", measure, show)
