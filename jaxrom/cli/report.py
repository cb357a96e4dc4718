"""The table and the JSON file of `jaxrom run`."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxrom.basis import Basis
from jaxrom.cli.cases import METHODS, Case
from jaxrom.cli.rows import RowOutcome
from jaxrom.core.solution import Status


@dataclasses.dataclass(frozen=True)
class CaseSummary:
    name: str
    case: Case
    judged_on: str
    full_seconds: float
    outcomes: list[RowOutcome]

    @property
    def basis(self) -> Basis:
        return self.outcomes[0].rom.basis

    def published(self, outcome: RowOutcome) -> float | None:
        return self.case.table.get(outcome.row) if self.basis.rank == self.case.rank else None


def print_table(summary: CaseSummary) -> None:
    basis, integrated = summary.basis, summary.case.integrated
    error = "∫‖a − encode(u)‖ dt" if integrated else "‖ũ − u‖ / ‖u − ū‖"
    table = Table(
        "Model",
        "Scheme",
        title=f"{summary.name}: N = {basis.layout.size}, K = {basis.rank}; "
        f"full model {summary.full_seconds:.3g} s",
        caption=f"Error: {error}, on {summary.judged_on}.",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for header in ("Δt", "τ", "Error", "Paper" if integrated else "Speed-up", "Run s", "Compile s"):
        table.add_column(header, justify="right")
    for outcome in summary.outcomes:
        row, tau, published = outcome.row, outcome.tau, summary.published(outcome)
        figures = f"{outcome.fluctuation:.2e}", f"{summary.full_seconds / outcome.timing.run:,.1f}×"
        if integrated:
            figures = f"{outcome.error:.4f}", "" if published is None else f"{published:.4f}"
        table.add_row(
            row.name,
            type(row.scheme).__name__,
            f"{row.dt:.4g}",
            "" if tau is None else "vector" if isinstance(tau, list) else f"{tau:.3g}",
            *(("failed", "") if outcome.failure else figures),
            f"{outcome.timing.run:.3g}",
            f"{outcome.timing.compile:.1f}",
        )
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)
    if any(each.row.method == "lspg" and summary.published(each) for each in summary.outcomes):
        console.print("Converged LSPG solves differ from the paper's; the cause is not known.")
    for outcome in summary.outcomes:
        if outcome.rom.sample is not None and outcome.tuning is None:
            console.print(f"{outcome.row.name}: {outcome.rom.sample!r}", soft_wrap=True)
        if outcome.failure:
            console.print(f"{outcome.row.label}: {outcome.failure}")


def write_results(folder: Path, summary: CaseSummary) -> None:
    def record(outcome: RowOutcome) -> dict[str, Any]:
        row = outcome.row
        return {
            "method": METHODS[row.method].__name__,
            "scheme": type(row.scheme).__name__,
            "dt": row.dt,
            "tau": outcome.tau,
            "hyper": row.hyper,
            "tune": row.tune,
            "status": Status(int(outcome.solution.status)).name,
            "error": _finite(outcome.error),
            "fluctuation_error": _finite(outcome.fluctuation),
            "published_error": summary.published(outcome),
            "seconds": outcome.timing.run,
            "compile_seconds": outcome.timing.compile,
        }

    results = {
        "problem": summary.name,
        "size": summary.basis.layout.size,
        "rank": summary.basis.rank,
        "judged_on": summary.judged_on,
        "full_model_seconds": _finite(summary.full_seconds),
        "rows": [record(outcome) for outcome in summary.outcomes],
    }
    (folder / "results.json").write_text(json.dumps(results, indent=2, allow_nan=False) + "\n")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
