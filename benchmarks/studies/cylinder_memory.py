"""Cylinder, Re = 100, K = 11 and 42: APG's error against τ, beside LSPG's against Δt."""

from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import cylinder_setup as case
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

TAUS = (0.001, 0.01, 0.1, 0.3, 0.5, 1.0)
STEPS = (0.2, 0.5, 1.0, 2.0)


def curves(rank: int) -> Results:
    def error(kind: type, scheme: object, dt: float = case.DT, tau: float = 0.0) -> float:
        rom = case.model(kind, "small", rank, tau)
        return case.run(rom, scheme, dt, case.reference("small"))["error"]

    return {
        "Galerkin": (TAUS, [error(jaxrom.Galerkin, case.EXPLICIT)] * len(TAUS)),
        "APG, explicit": (TAUS, [error(jaxrom.APG, case.EXPLICIT, tau=tau) for tau in TAUS]),
        "APG, implicit": (TAUS, [error(jaxrom.APG, case.IMPLICIT, tau=tau) for tau in TAUS]),
        "LSPG": (STEPS, [error(jaxrom.LSPG, case.IMPLICIT, dt) for dt in STEPS]),
    }


def measure() -> Results:
    return {f"K = {rank}": curves(rank) for rank in (11, 42)}


def show(results: Results, figure: Figure) -> None:
    for ax, (title, table) in zip(figure.subplots(1, 2), results.items(), strict=True):
        rows = [[name, *point] for name, c in table.items() for point in zip(*c, strict=True)]
        print_table(title, ["Model", "τ or Δt", "Error"], rows)
        case.log_axes(plot.error_sweep(table, ax=ax), "τ for APG, Δt for LSPG")
        ax.set_title(title)


if __name__ == "__main__":
    run_study("cylinder-memory", measure, show)
