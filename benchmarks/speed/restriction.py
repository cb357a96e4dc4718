"""What a restriction costs: against a hand-written one, and as the mesh grows."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.timing import Target, in_own_process, parse_arguments, print_targets, race
from jaxrom.core.trees import index_leaves
from jaxrom.problems import shock_tube
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload

REPEATS = 20_000


@functools.partial(tuned_jit, workload=lambda _, state: Workload(state.size))
def repeat(function: Callable, state: jax.Array) -> jax.Array:
    """Each pass feeds the next, so that the compiler can skip none."""

    def body(_: int, state: jax.Array) -> jax.Array:
        rate = function(0.0, state, None)
        return state.at[: rate.size].add(1e-12 * rate)

    return jax.lax.fori_loop(0, REPEATS, body, state)


def against_hand_written() -> Target:
    """100 of Sod's inner cells, at a state with shocks in it."""
    problem = jaxrom.problems.sod()
    y = problem.solve(ts=[0, 0.2]).ys[-1]
    cells = np.sort(np.random.default_rng(0).choice(np.arange(1, 999), 100, replace=False))
    rows = (1000 * np.arange(3)[:, None] + cells).ravel()

    def by_hand(_: np.ndarray) -> tuple[np.ndarray, Callable]:
        def rate(t: Any, state: jax.Array, args: Any) -> jax.Array:
            """The stencil repeats shared cells, so that this needs no gather at all."""
            gas = shock_tube._gas(state.reshape(3, -1))
            left, right = index_leaves(gas, slice(None, 200)), index_leaves(gas, slice(100, None))
            flux = shock_tube._roe_flux(left, right, None)
            return 1000 * (flux[:, :100] - flux[:, 100:])

        return (rows.reshape(3, 1, -1) + np.array([[-1], [0], [1]])).ravel(), rate

    parts = {"derived": None, "by hand": by_hand}
    parts = {
        name: jaxrom.restrict(problem.rhs, y, rows, by_hand=how) for name, how in parts.items()
    }
    work = {name: functools.partial(repeat, x, y.ravel()[x.stencil]) for name, x in parts.items()}
    derived, written = (result.seconds / REPEATS * 1e6 for result in race(work).values())
    note = f"{derived:.2f} µs against {written:.2f}"
    return Target("Restricted Sod over hand-written", derived / written, 2, note, at_most=True)


def flame(t: Any, u: jax.Array, speed: jax.Array) -> jax.Array:
    """Advection, diffusion and reaction on a periodic square, in units of the cell."""
    around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return 0.1 * (around - 4 * u) - speed * u * (u - jnp.roll(u, 1, 0)) + u * (1 - u)


def start(side: int) -> np.ndarray:
    wave = np.sin(2 * np.pi * np.arange(side) / side)
    return 0.5 + 0.3 * np.outer(wave, wave) + 0.15 * np.random.default_rng(0).random((side, side))


def step_on_two_meshes() -> Target:
    def work(side: int) -> Callable:
        run = jaxrom.solve(flame, start(side), np.linspace(0, 4, 21), dt=0.2, args=0.5)
        rom = jaxrom.APG(flame, jaxrom.pod(run, rank=8), 0.01)
        fast, a0 = jaxrom.hyperreduce(rom, run, rank=16), rom.basis.encode(run.ys[0])
        return lambda: jaxrom.solve(fast, a0, [0, 4], dt=4 / REPEATS, args=0.5).ys

    small, large = (
        x.seconds / REPEATS * 1e6 for x in race({n: work(n) for n in (100, 1000)}).values()
    )
    note = f"{large:.2f} µs against {small:.2f}"
    return Target("APG step, N = 10⁶ over 10⁴", large / small, 1.5, note, at_most=True)


def restrict_a_million() -> float:
    y, started = start(1000), time.perf_counter()
    jaxrom.restrict(flame, y, np.random.default_rng(0).choice(y.size, 500, replace=False), args=0.5)
    return time.perf_counter() - started


def measure() -> list[Target]:
    seconds, gigabytes = in_own_process(restrict_a_million)
    return [
        against_hand_written(),
        step_on_two_meshes(),
        Target("restrict at N = 10⁶, seconds", seconds, 10, "500 rows", at_most=True),
        Target("restrict at N = 10⁶, GB", gigabytes, 2, "the whole process", at_most=True),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
