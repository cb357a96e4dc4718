"""`Signal`: an input that changes in time, and finding those in `args`."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrom.core.foreign import as_times, from_other_library
from jaxrom.core.inputs import as_inexact, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args

# A time that falls short of a knot by this many units in the last place has reached it.
ROUND_OFF = 8


class Signal(Kind):
    """An input in time, from its values at some knots. It may stand anywhere in `args`.

    A reduced model takes signals of any length. Before the first knot and after the last, the end
    value is held.

    ```python
    power = jaxrom.Signal([0.0, 1.0, 3.0], [0.0, 2.0, 1.0])
    assert power(0.5) == 1.0
    ```

    Attributes:
        knots: Sorted times. One that is repeated makes a jump.
        values: One number or one array for each knot, with time first.
        held: Whether each value lasts until the next knot. Otherwise lines join them. Held values
            may be one fewer than the knots.
    """

    knots: Float[Array, " knots"]
    values: Float[Array, "knots *channels"]
    held: bool = eqx.field(static=True)

    def __init__(self, knots: Any, values: Any, held: bool = False) -> None:
        if not isinstance(held, bool | np.bool_):
            raise TypeError(f"held must be True or False, not {held!r:.40}.")
        knots, values = _as_array(as_times(knots), "knots"), _as_array(values, "values")
        if knots.ndim == 0:
            knots, values = knots[None], values[None]
        _check_shapes(knots.shape, values.shape, held)
        if len(values) < len(knots):
            values = values[np.minimum(np.arange(len(knots)), len(values) - 1)]
        if not is_traced(knots):
            _check_knots(np.asarray(knots))
        if not is_traced(values) and not (finite := np.isfinite(np.asarray(values))).all():
            index = np.argwhere(~finite)[0].tolist()
            raise ValueError(f"A signal's values{index} is NaN or inf. Fill it, or drop that knot.")
        self.knots, self.values = as_inexact(knots, "knots"), as_inexact(values, "values")
        self.held = bool(held)

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times_and_channels"]:
        """At a jump, the value after it. NumPy's arrays stay on the host."""
        on_host = isinstance(self.knots, np.ndarray) and isinstance(self.values, np.ndarray)
        xp: Any = np if on_host and not isinstance(t, jax.Array) else jnp
        knots, values, t = xp.asarray(self.knots), xp.asarray(self.values), xp.asarray(t, float)
        reached = t + ROUND_OFF * xp.finfo(knots.dtype).eps * abs(t)
        before = _last_reached(xp, knots, reached)
        first = _rows(values, before)
        if self.held:
            return first
        # Before the first knot, and after the last, both are that one.
        after = xp.minimum(before + (reached >= knots[0]), len(knots) - 1)
        start, end = _rows(knots, before), _rows(knots, after)
        part = (t - start) / xp.where(end > start, end - start, 1)
        part = part.reshape(t.shape + (1,) * (values.ndim - 1)).astype(values.dtype)
        return first + part * (_rows(values, after) - first)

    def __repr__(self) -> str:
        if not eqx.is_array(self.knots) or not eqx.is_array(self.values):
            return eqx.tree_pformat(self)
        return f"Signal({'held' if self.held else 'linear'}, values {self.values.shape})"


def _last_reached(xp: Any, knots: Any, t: Any) -> Any:
    """Or 0. `jnp.searchsorted` has five times the operations, which a small model would feel."""
    if xp is np:
        return np.maximum(np.searchsorted(knots, t, side="right") - 1, 0)
    found = jnp.zeros(t.shape, jnp.int32)
    for bit in reversed(range(len(knots).bit_length())):
        later = jnp.minimum(found + 2**bit, len(knots) - 1)
        found = jnp.where(_rows(knots, later) <= t, later, found)
    return found


def _rows(array: Any, index: Any) -> Any:
    if isinstance(array, np.ndarray):
        return array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def is_signal(node: Any) -> bool:
    return isinstance(node, Signal)


def signals_in(args: Args) -> dict[str, Signal]:
    """By name, in pytree order. `args` that are one signal have the name "u"."""
    found = jax.tree.leaves_with_path(args, is_leaf=is_signal)
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "u": leaf
        for path, leaf in found
        if is_signal(leaf)
    }


def has_signals(args: Args) -> bool:
    return any(map(is_signal, jax.tree.leaves(args, is_leaf=is_signal)))


def map_signals(function: Callable[[Signal], Any], args: Args) -> Args:
    if not has_signals(args):
        return args
    return jax.tree.map(lambda x: function(x) if is_signal(x) else x, args, is_leaf=is_signal)


def without_signals(args: Args) -> Args:
    return map_signals(lambda _: None, args)


def scalar_names(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """One for each entry of these arrays, such as "power[0]"."""
    return [
        f"{name}{list(index)}" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def input_shapes(args: Args) -> dict[str, tuple[int, ...]]:
    return {name: x.values.shape[x.knots.ndim :] for name, x in signals_in(args).items()}


def inputs_at(t: Any, args: Args) -> Float[Array, "*times inputs"]:
    """The values of all the signals, side by side."""
    values = [signal(t) for signal in signals_in(args).values()]
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in values) else np
    empty = xp.zeros((*np.shape(t), 0), values[0].dtype if values else None)
    return xp.concatenate([empty, *(x.reshape(*np.shape(t), -1) for x in values)], axis=-1)


def holding(u: Float[Array, " inputs"], args: Args) -> Args:
    """With the signals constant at these values. Their shapes stay, so nothing is traced again."""
    xp: Any = jnp if isinstance(u, jax.Array) else np
    sizes = [x.values[0].size for x in signals_in(args).values()]
    pieces = iter(xp.split(u, np.cumsum(sizes)[:-1]))

    def constant(signal: Signal) -> Signal:
        shape = signal.values.shape
        return with_fields(signal, values=xp.broadcast_to(next(pieces).reshape(shape[1:]), shape))

    return map_signals(constant, args)


def with_signals_alike(every_args: Sequence[Args]) -> list[Args]:
    """The same inputs, as signals of one length and kind, so that one program serves them all."""
    each = [list(signals_in(args).values()) for args in every_args]
    if len(set(map(len, each))) != 1:
        return list(every_args)
    columns = [_alike(column) for column in zip(*each, strict=True)]

    def replaced(number: int) -> Args:
        own = iter(column[number] for column in columns)
        return map_signals(lambda _: next(own), every_args[number])

    return list(map(replaced, range(len(every_args))))


def _alike(signals: Sequence[Signal]) -> Sequence[Signal]:
    if len({signal.held for signal in signals}) > 1:
        signals = [_with_jumps(signal) if signal.held else signal for signal in signals]
    longest = max(len(signal.knots) for signal in signals)

    def padded(signal: Signal) -> Signal:
        rows = np.minimum(np.arange(longest), len(signal.knots) - 1)
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[rows]), signal)

    return [signal if len(signal.knots) == longest else padded(signal) for signal in signals]


def _with_jumps(held: Signal) -> Signal:
    knots, values = (np.repeat(np.asarray(x), 2, axis=0) for x in (held.knots, held.values))
    return Signal(knots[1:], values[:-1])


def _as_array(given: Any, name: str) -> Any:
    given = from_other_library(given)
    if is_traced(given):
        array: Any = jnp.asarray(given)
    elif np.ma.is_masked(given):
        raise ValueError(f"A signal's {name} has masked entries. Fill them, or drop those knots.")
    else:
        # Python's floats have no precision of their own to warn about.
        is_plain = not isinstance(given, np.ndarray | jax.Array) and name == "values"
        array = np.asarray(given)
        array = array.astype(jnp.result_type(float)) if is_plain and array.dtype == float else array
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"A signal's {name} must be real numbers, not {given!r:.60}. Sample a function at the "
            "knots, and give a complex input as two channels."
        )
    return array


def _check_shapes(knots: tuple[int, ...], values: tuple[int, ...], held: bool) -> None:
    if len(knots) != 1 or not knots[0]:
        raise ValueError(f"A signal's knots must be a vector of times, not of shape {knots}.")
    if values[:1] not in (knots, (knots[0] - held,)) or 0 in values:
        remedy = "Pass values.T." if values[-1:] == knots else "Give one value for each knot."
        raise ValueError(
            f"A signal has knots of shape {knots} and values of shape {values}, but time must be "
            f"the first axis of both. {remedy}"
        )


def _check_knots(knots: np.ndarray) -> None:
    if not (finite := np.isfinite(knots)).all():
        raise ValueError(f"A signal's knots must be finite, but knots[{finite.argmin()}] is not.")
    gaps = np.diff(knots.astype(float))
    if (gaps < 0).any():
        i = int(np.argmax(gaps < 0))
        raise ValueError(
            f"A signal's knots must be sorted, but knots[{i + 1}] = {knots[i + 1]} follows "
            f"{knots[i]}. Sort the knots and the values together."
        )
    if (merged := (gaps > 0) & (np.diff(knots.astype(jnp.result_type(float))) == 0)).any():
        i = int(merged.argmax())
        raise ValueError(
            f"A signal's knots[{i}] and knots[{i + 1}] are one number in 32 bits. Count time from "
            'the start of the run, or call jax.config.update("jax_enable_x64", True).'
        )
