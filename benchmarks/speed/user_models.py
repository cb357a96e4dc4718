"""`reduce(tol=1e-2)` with no other setting on three models, judged at a parameter it never saw."""

import importlib

import jaxrom
from benchmarks.timing import Target, parse_arguments, print_targets, race

MODELS = ("brusselator", "plume", "wall")


def judge(name: str) -> list[Target]:
    problem = importlib.import_module(f"benchmarks.models.{name}").problem
    best = jaxrom.reduce(problem.rhs, [problem.solve(args=x) for x in problem.train_args], tol=1e-2)
    print(best)
    basis, (args,) = best.rom.basis, problem.test_args
    a0, options = basis.encode(problem.y0), {"dt": best.dt, "scheme": best.scheme, "args": args}
    full, reduced = race(
        {
            "full": lambda: problem.solve(args=args),
            "reduced": lambda: jaxrom.solve(best.rom, a0, problem.ts, **options),
        },
        rounds=3,
    ).values()
    error = jaxrom.analysis.fluctuation_error(basis, reduced.value, full.value)
    note = f"N = {basis.layout.size}, K = {basis.rank}, offline {best.offline_seconds:.0f} s"
    goal = 1 if name == "wall" else 100  # It is there for its stiffness, and is tiny.
    return [
        Target(f"reduce, {name}: error", float(error), 1e-2, note, at_most=True),
        Target.speedup(f"reduce, {name}: speed-up", full.seconds, reduced, goal),
    ]


def measure() -> list[Target]:
    return [target for name in MODELS for target in judge(name)]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
