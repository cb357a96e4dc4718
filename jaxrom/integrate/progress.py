"""A progress bar."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn

_WIDTH, _SECONDS_BETWEEN = 30, 0.1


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
    if console.is_jupyter:
        with _in_notebook(label) as show:
            yield show
        return
    with Progress(name, *gauges, TimeElapsedColumn(), note, console=console) as bar:
        task = bar.add_task(label, total=1.0, note="")
        yield lambda fraction, note="": bar.update(task, completed=fraction, note=note)


@contextlib.contextmanager
def _in_notebook(label: str) -> Iterator[Callable[..., None]]:
    """As one line of text that is replaced, since rich's own bar needs ipywidgets there."""
    from IPython.display import display

    started = shown = time.monotonic()

    def line(fraction: float, note: str) -> dict[str, str]:
        bar = ("━" * round(_WIDTH * fraction)).ljust(_WIDTH, "·")
        return {"text/plain": f"{label} {bar} {fraction:4.0%} {shown - started:.0f} s {note}"}

    def show(fraction: float, note: str = "") -> None:
        nonlocal shown
        if fraction >= 1 or time.monotonic() > shown + _SECONDS_BETWEEN:
            shown = time.monotonic()
            handle.update(line(fraction, note), raw=True)

    handle = display(line(0, ""), raw=True, display_id=True)
    yield show
