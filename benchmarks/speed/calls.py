"""What a call costs beside its arithmetic: each bare call against the same in one's own `jit`.

That `jit` gets arrays that are on the device already, and checks nothing.
"""

import functools
import timeit
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jaxrom
from benchmarks.speed.user_models import find_model
from benchmarks.timing import Target, parse_arguments, print_table, print_targets

NAMES = "vortex", "wave", "fem_heat"
BATCH = 256


def microseconds(works: Mapping[str, Callable[[], Any]], rounds: int = 100) -> dict[str, float]:
    """The best of many short turns. `race` would add its own bookkeeping to so short a call."""
    waited = {name: functools.partial(wait_for, work) for name, work in works.items()}
    once = {name: min(timeit.repeat(work, number=1, repeat=3)) for name, work in waited.items()}
    counts = {name: max(int(2e-3 / seconds), 1) for name, seconds in once.items()}
    turns = [
        {name: timeit.timeit(waited[name], number=n) / n for name, n in counts.items()}
        for _ in range(rounds)
    ]
    return {name: 1e6 * min(turn[name] for turn in turns) for name in works}


def wait_for(work: Callable[[], Any]) -> None:
    jax.block_until_ready(work())


def time_calls(best: Any, y0: Any, ts: Any, mu: Any) -> dict[str, float]:
    basis, options = best.rom.basis, {"dt": best.dt, "scheme": best.scheme}
    a0, (t0, args) = basis.encode(y0), jax.device_put((np.float64(ts[0]), np.asarray(mu)))
    own_solve = jax.jit(
        lambda a, x: jaxrom.solve(best.rom, a, ts, args=x, throw=False, **options).ys
    )
    own_step = jax.jit(lambda t, a, x: best.step(t, a, args=x))
    short = microseconds(
        {
            "best.solve": lambda: best.solve(y0, ts, args=mu).ys,
            "solve": lambda: jaxrom.solve(best.rom, a0, ts, args=mu, **options).ys,
            "solve in jit": lambda: own_solve(a0, args),
            "best.step": lambda: best.step(float(ts[0]), a0, args=mu),
            "step in jit": lambda: own_step(t0, a0, args),
        }
    )
    path, mus = own_solve(a0, args), np.array([mu] * BATCH)
    states = basis.decode(path)
    long = microseconds(
        {
            "in a sweep": lambda: best.sweep(y0, ts, args=mus, progress=False).ys,
            "estimate": lambda: best.estimate_error(y0, ts, args=mu),
            "decode": lambda: basis.decode(path),
            "encode": lambda: basis.encode(states),
            "copy": lambda: jax.tree.map(jax.numpy.copy, states),
        },
        rounds=10,
    )
    return short | long | {"in a sweep": long["in a sweep"] / BATCH}


def measure() -> list[Target]:
    found = {}
    for name in NAMES:
        model = find_model(name)
        best = jaxrom.reduce(model.rhs, list(map(model.solve, model.train)), progress=False)
        found[name] = time_calls(best, model.initial(model.test), model.ts, model.test)
    rows = [[name, *times.values()] for name, times in found.items()]
    print_table("Microseconds", ["Model", *found[NAMES[0]]], rows)
    targets = []
    for name, times in found.items():
        bare, own = times["best.solve"], times["solve in jit"]
        step = times["best.step"] / times["step in jit"]
        if name == "fem_heat":  # Its arithmetic takes less time than any call.
            targets.append(Target(f"{name}: best.solve less jit, µs", bare - own, 60, "", True))
        else:
            targets.append(Target(f"{name}: best.solve over jit", bare / own, 1.5, "", True))
        targets.append(Target(f"{name}: best.step over jit", step, 5, "", at_most=True))
    return targets


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
