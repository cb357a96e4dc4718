"""The time of a folded model's step on two meshes, of which one has 16 times as many cells."""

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


class Contender(NamedTuple):
    """A folded model, its solve at the held-out parameter, and the full model's."""

    rom: Any
    solve: Callable[[], jaxrom.Solution]
    full: jaxrom.Solution


def contenders(case: Case, cells: int) -> list[Contender]:
    model = case.build(cells)
    ts = model.ts[: case.saves]
    *train, test = (
        jaxrom.solve(model.rhs, model.y0, ts, dt=case.dt, args=args)
        for args in (*model.train[::2], model.test)
    )
    rom = jaxrom.Galerkin(model.rhs, jaxrom.pod(train, rank=RANK, center=True))
    a0, options = rom.basis.encode(model.y0), {"dt": ts[-1] / STEPS, "args": model.test}
    models = [jaxrom.hyperreduce(rom, train, method=method) for method in case.methods]
    return [
        Contender(x, functools.partial(jaxrom.solve, x, a0, ts, **options), test) for x in models
    ]


def compare(case: Case) -> list[Target]:
    name, rows, targets = case.build.__name__, [], []
    for pair in zip(contenders(case, case.cells), contenders(case, 4 * case.cells), strict=True):
        coarse, fine = race({"coarse": pair[0].solve, "fine": pair[1].solve}).values()
        for (rom, _, full), result in zip(pair, (coarse, fine), strict=True):
            error = jaxrom.analysis.fluctuation_error(rom.basis, result.value, full)
            microseconds = 1e6 * result.seconds / STEPS
            rows.append([str(rom.basis.layout.size), repr(rom.sample), microseconds, error])
        work = f"{name}, {rom.sample.method}: a step's time with 16 times the cells"
        targets.append(
            Target(work, fine.seconds / coarse.seconds, 1.5, f"K = {RANK}", at_most=True)
        )
    print_table(name, ["N", "Evaluator", "µs a step of SSP-RK3", "Held-out error"], rows)
    return targets


def measure() -> list[Target]:
    return [target for case in CASES for target in compare(case)]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
