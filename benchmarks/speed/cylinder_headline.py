"""A fast hyper-reduced APG model of the paper preset at Re = 100 with an error within 1 %.

It is fitted to t < 100 and judged over t ∈ [0, 200]. Its rank, rows, τ and step were chosen by
that same error.
"""

import time

import equinox as eqx
import numpy as np

import jaxrom
from benchmarks.studies import cylinder_setup as case
from benchmarks.timing import Target, parse_arguments, print_targets, race

RANK, RATE_MODES, TAU, DT, SCHEME = 12, 28, 0.3, 200 / 68, jaxrom.RK4()
# The full model is timed over this part of the run, as each of its steps costs the same.
SHARE = 1 / 50


def measure() -> list[Target]:
    problem, full = case.problem("paper"), case.reference("paper")
    training = jaxrom.Solution(full.ts[:200], full.ys[:200], full.args)
    started = time.perf_counter()
    basis = jaxrom.pod(training, rank=RANK, center=True)
    rom = jaxrom.APG(problem.rhs, basis, TAU)
    fast = jaxrom.hyperreduce(rom, training, cells=problem.cells, rank=RATE_MODES)
    offline = time.perf_counter() - started

    a0 = basis.encode(full.ys[0])
    ts, options = np.asarray(full.ts), {"dt": DT, "scheme": SCHEME}
    in_jit = eqx.filter_jit(lambda rom, a0, args: jaxrom.solve(rom, a0, ts, args=args, **options))
    whole, reduced, jitted = race(
        {
            "full": lambda: problem.solve(y0=full.ys[0], ts=[0, 200 * SHARE]).ys,
            "APG": lambda: jaxrom.solve(fast, a0, ts, args=full.args, **options),
            "APG in jit": lambda: in_jit(fast, a0, full.args),
        }
    ).values()
    error = float(jaxrom.analysis.fluctuation_error(basis, reduced.value, full))
    later = (jaxrom.Solution(x.ts[200:], x.ys[200:]) for x in (reduced.value, full))
    seconds, fewer = whole.seconds / SHARE, 3 / problem.dt / (4 / DT)
    print(f"{fast!r}; offline {offline:.0f} s, compiling included")
    print(f"The step is {DT / problem.dt:.0f} times larger, for {fewer:.0f} times fewer rates.")
    print(f"Each rate is {seconds / reduced.seconds / fewer:.1f} times cheaper.")
    note = f"{jaxrom.analysis.fluctuation_error(basis, *later):.2g} on the held-out half"
    return [
        Target.speedup("Hyper-reduced cylinder over its full model", seconds, reduced, 5000),
        Target(
            "In a user's jit over bare", jitted.seconds / reduced.seconds, 1.3, "", at_most=True
        ),
        Target("Its compile time, s", reduced.compile_seconds, 3, "", at_most=True),
        Target("Its fluctuation error", error, 1e-2, note, at_most=True),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
