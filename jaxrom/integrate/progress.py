"""A progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar(label: str, visible: bool = True) -> Iterator[Callable[..., None]]:
    """Yields `show(fraction, note="")`, which draws on standard error. Text is shown as typed."""
    if not visible:
        yield lambda fraction, note="": None
        return
    _, *gauges = Progress.get_default_columns()
    name, note = (
        TextColumn(x, markup=False) for x in ("{task.description}", "{task.fields[note]}")
    )
    console = Console(stderr=True, markup=False, emoji=False)
    with Progress(name, *gauges, TimeElapsedColumn(), note, console=console) as bar:
        task = bar.add_task(label, total=1.0, note="")
        yield lambda fraction, note="": bar.update(task, completed=fraction, note=note)
