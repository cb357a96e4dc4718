"""`reduce(tol=1e-2)` with no other setting on three models, judged at a parameter it never saw."""

import argparse
import importlib

import jaxrom
from benchmarks.timing import parse_arguments, print_table, race

MODELS = ("brusselator", "plume", "wall")


def measure(name: str) -> list:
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
    model = f"{type(best.rom).__name__}, {type(best.scheme).__name__}"
    sizes = [str(basis.layout.size), basis.rank, best.rom.sample.rows.size]
    return [name, model, *sizes, error, full.seconds / reduced.seconds, best.offline_seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", choices=MODELS, nargs="+", default=MODELS)
    rows = [measure(name) for name in parse_arguments(parser).models]
    headers = ["Problem", "Model", "N", "K", "Rows", "Error", "Speed-up", "Offline s"]
    print_table("At the test parameter", headers, rows)


if __name__ == "__main__":
    main()
