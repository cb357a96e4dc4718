"""The table, the JSON file and the figures of `jaxrom run`."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from jaxrom import plot
from jaxrom._timing import Timing
from jaxrom._trees import take
from jaxrom.basis import Basis
from jaxrom.cli.cases import METHODS, Case, Row
from jaxrom.integrate.failure import explain
from jaxrom.solution import Solution, Status


@dataclasses.dataclass(frozen=True)
class Outcome:
    row: Row
    solution: Solution
    timing: Timing
    history: Float[Array, " times"]
    error: float
    fluctuation: float
    published: float | None

    @property
    def failure(self) -> str | None:
        solution = self.solution
        return None if solution.ok else explain(solution.status, solution.stats["t_reached"])


def print_table(name: str, basis: Basis, full: Timing, outcomes: list[Outcome]) -> None:
    table = Table(
        "Model",
        "Scheme",
        title=f"{name}: N = {basis.layout.size}, K = {basis.rank}; full model {full.run:.3g} s",
        caption="Error: ∫‖a − encode(u)‖ dt, on the training trajectory.",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for header in ("Δt", "τ", "Error", "Paper", "Run s", "Compile s"):
        table.add_column(header, justify="right")
    for outcome in outcomes:
        row = outcome.row
        table.add_row(
            METHODS[row.method],
            type(row.scheme).__name__,
            f"{row.dt:g}",
            "" if row.tau is None else f"{row.tau:.3g}",
            "failed" if outcome.failure else f"{outcome.error:.4f}",
            "" if outcome.published is None else f"{outcome.published:.4f}",
            f"{outcome.timing.run:.3g}",
            f"{outcome.timing.compile:.1f}",
        )
    console = Console(highlight=False)
    console.print(table)
    if any(outcome.row.method == "lspg" and outcome.published for outcome in outcomes):
        console.print("Converged LSPG solves differ from the paper's; the cause is not known.")
    for outcome in outcomes:
        if outcome.failure:
            console.print(f"{outcome.row.label}: {outcome.failure}")


def write_results(
    folder: Path, name: str, basis: Basis, full: Timing, outcomes: list[Outcome]
) -> None:
    def record(outcome: Outcome) -> dict[str, Any]:
        row, failed = outcome.row, outcome.failure is not None
        return {
            "method": METHODS[row.method],
            "scheme": type(row.scheme).__name__,
            "dt": row.dt,
            "tau": row.tau,
            "status": Status(int(outcome.solution.status)).name,
            "error": None if failed else outcome.error,
            "fluctuation_error": None if failed else outcome.fluctuation,
            "published_error": outcome.published,
            "seconds": outcome.timing.run,
            "compile_seconds": outcome.timing.compile,
        }

    results = {
        "problem": name,
        "size": basis.layout.size,
        "rank": basis.rank,
        "full_model_seconds": full.run,
        "rows": [record(outcome) for outcome in outcomes],
    }
    (folder / "results.json").write_text(json.dumps(results, indent=2, allow_nan=False) + "\n")


def draw(folder: Path, case: Case, basis: Basis, full: Solution, outcomes: list[Outcome]) -> None:
    figure = Figure(layout="constrained")
    plot.spectrum(basis, labels=case.variables, ax=figure.subplots())
    figure.savefig(folder / "spectrum.png", dpi=130)

    figure = Figure(layout="constrained")
    histories = {each.row.label: (each.solution.ts, each.history) for each in outcomes}
    plot.error_histories(histories, ax=figure.subplots()).set_ylabel("‖a − encode(u)‖")
    figure.savefig(folder / "error.png", dpi=130)

    # One curve for each method is as much as a profile can show.
    shown = {outcome.row.method: outcome for outcome in reversed(outcomes)}.values()
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for ax, t in zip(figure.subplots(1, 2), np.quantile(full.ts, [0.25, 1]), strict=True):
        field = _first_variable(basis, _nearest(full, t))
        curves = {
            each.row.label: _first_variable(basis, basis.decode(_nearest(each.solution, t)))
            for each in reversed(shown)
        }
        x = case.length * (np.arange(field.size) + 0.5) / field.size
        plot.profiles(x, curves, reference=field, ax=ax)
        ax.set(title=f"t = {t:g}", ylabel=case.variables[0])
    figure.savefig(folder / f"{case.variables[0]}.png", dpi=130)


def _nearest(solution: Solution, t: float) -> PyTree:
    return take(solution.ys, np.argmin(abs(solution.ts - t)))


def _first_variable(basis: Basis, state: PyTree) -> Float[Array, " n"]:
    return basis.layout.to_blocks(state)[0].real
