"""From the numbers on a command line or in a table to a model's `args`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrom.core.signal import Signal, input_shapes, is_signal, map_signals, signals_in
from jaxrom.core.types import Args
from jaxrom.io.time_series import read_signal


def as_table_args(values: Sequence[float]) -> Args:
    """None, one number, or an array in the order of the columns."""
    return np.array(values) if len(values) > 1 else next(iter(values), None)


def laid_out_as(typical: Args, numbers: Sequence[float], names: Sequence[str] = ()) -> Args:
    """Its signals stay as they are."""
    signals, typical = eqx.partition(typical, is_signal, is_leaf=is_signal)
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), typical))
    if len(numbers) != flat.size or not np.isfinite(numbers).all():
        meaning = f"for {', '.join(names)}" if names else f"as in {typical!r:.60}"
        raise ValueError(f"--args needs {flat.size} finite number(s), {meaning}, not {numbers}.")
    return eqx.combine(signals, unravel(jnp.array(numbers, float)), is_leaf=is_signal)


def read_signals(args: Args, given: Sequence[str], held: bool) -> dict[str, Signal]:
    """From each "NAME=FILE". The name of the only signal in `args` may be left out."""
    shapes, found = input_shapes(args), {}
    for text in given:
        name, _, file = text.partition("=")
        if name not in shapes:
            if len(shapes) != 1 or ("=" in text and not Path(text).exists()):
                raise ValueError(
                    f"--signal takes NAME=FILE, for one of the model's signals {list(shapes)}, not "
                    f"{text!r}."
                )
            name, file = next(iter(shapes)), text
        found[name] = read_signal(Path(file).expanduser(), shapes[name], held)
    return found


def with_signals(args: Args, signals: dict[str, Signal]) -> Args:
    each = iter((signals_in(args) | signals).values())
    return map_signals(lambda _: next(each), args)


def times_for(signals: dict[str, Signal], ts: Any) -> Any:
    """From `ts[0]` to the last knot, about as far apart as `ts` are."""
    ts = np.asarray(ts, float)
    if (end := max((float(x.knots[-1]) for x in signals.values()), default=ts[0])) <= ts[0]:
        return ts
    return np.linspace(ts[0], end, max(round((end - ts[0]) / np.diff(ts).mean()), 1) + 1)
