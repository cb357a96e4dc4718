"""Fair timing: contenders take turns, so that a slow spell of the machine hits them all."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxrom._timing import timed


@dataclasses.dataclass
class Result:
    value: Any
    seconds: float
    compile_seconds: float


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Result]:
    """The best time of each over `rounds` turns, compiling apart."""
    results = {}
    for name, work in contenders.items():
        value, timing = timed(work)
        results[name] = Result(value, timing.run, timing.compile)
    for _ in range(rounds - 1):
        for name, work in contenders.items():
            results[name].seconds = min(results[name].seconds, timed(work)[1].run)
    return results


def print_table(title: str, headers: list[str], rows: list[list[Any]]) -> None:
    table = Table(*headers, title=title, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(cell if isinstance(cell, str) else f"{float(cell):.4g}" for cell in row))
    Console(width=160).print(table)
