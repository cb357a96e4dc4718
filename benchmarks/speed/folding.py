"""The time of a folded model's step on two meshes, of which one has 16 times as many unknowns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxrom
from benchmarks.models import fem_heat, vortex
from benchmarks.models.model import Model
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race

RANK = 16
STEPS = 20_000  # So many that the cost of the call itself is lost in them.


class Case(NamedTuple):
    """`dt` is a step of the full model that is stable on both meshes."""

    build: Callable[[int], Model]
    cells: int
    dt: float
    saves: int
    methods: tuple[str, ...]


CASES = (
    Case(vortex, cells=64, dt=0.0125, saves=51, methods=("tensor", "folded")),
    Case(fem_heat, cells=24, dt=5e-4, saves=51, methods=("folded",)),
)


def solvers(case: Case, cells: int) -> dict[tuple[str, int], tuple[Callable[[], Any], Any, Any]]:
    """For each method and N, a solve at the held-out parameter, its model, and the full run."""
    model = case.build(cells)
    ts = model.ts[: case.saves]
    *train, test = (
        jaxrom.solve(model.rhs, model.y0, ts, dt=case.dt, args=args)
        for args in (*model.train[::2], model.test)
    )
    rom = jaxrom.Galerkin(model.rhs, jaxrom.pod(train, rank=RANK, center=True))
    a0, found = rom.basis.encode(model.y0), {}
    for method in case.methods:
        fast = jaxrom.hyperreduce(rom, train, method=method)
        solve = functools.partial(jaxrom.solve, fast, a0, ts, dt=ts[-1] / STEPS, args=model.test)
        found[method, rom.basis.layout.size] = solve, fast, test
    return found


def compare(case: Case) -> list[Target]:
    name, every = case.build.__name__, solvers(case, case.cells) | solvers(case, 4 * case.cells)
    results = race({key: solve for key, (solve, _, _) in every.items()})
    rows = []
    for key, (_, fast, test) in every.items():
        error = jaxrom.analysis.fluctuation_error(fast.basis, results[key].value, test)
        rows.append([str(key[1]), repr(fast.sample), 1e6 * results[key].seconds / STEPS, error])
    print_table(name, ["N", "Evaluator", "µs a step of SSP-RK3", "Held-out error"], rows)
    targets = []
    for method in case.methods:
        coarse, fine = (result.seconds for key, result in results.items() if key[0] == method)
        work = f"{name}, {method}: a step's time with 16 times the unknowns"
        targets.append(Target(work, fine / coarse, 1.5, f"K = {RANK}", at_most=True))
    return targets


def measure() -> list[Target]:
    return [target for case in CASES for target in compare(case)]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
