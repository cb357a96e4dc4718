"""A progress bar that a compiled loop can drive."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

# Bars are found by number, because passing the bar itself would recompile for each one.
_bars: dict[int, Callable[[float], None]] = {}
_numbers = itertools.count()


class Ticker(eqx.Module):
    number: Int[Array, ""]

    def tick(self, before: Float[Array, ""], after: Float[Array, ""]) -> None:
        """Report a move between two fractions of the run, if it passes a whole per cent."""
        jax.lax.cond(
            jnp.floor(100 * after) > jnp.floor(100 * before),
            lambda: jax.debug.callback(_show, self.number, after),
            lambda: None,
        )


def _show(number: np.ndarray, fraction: np.ndarray) -> None:
    if show := _bars.get(int(number)):
        show(float(fraction))


@contextlib.contextmanager
def progress_bar(label: str, visible: bool = True) -> Iterator[Callable[..., None]]:
    """Yields `show(fraction, note="")`, which draws on standard error."""
    columns: Any = (*Progress.get_default_columns(), TimeElapsedColumn(), "{task.fields[note]}")
    bar = Progress(*columns, console=Console(stderr=True), disable=not visible)
    with bar if visible else contextlib.nullcontext():
        task = bar.add_task(label, total=1.0, note="")
        yield lambda fraction, note="": bar.update(task, completed=fraction, note=note)


@contextlib.contextmanager
def open_ticker(label: str) -> Iterator[Ticker]:
    number = next(_numbers)
    with progress_bar(label) as _bars[number]:
        try:
            yield Ticker(jnp.int32(number))
            jax.effects_barrier()
        finally:
            del _bars[number]
