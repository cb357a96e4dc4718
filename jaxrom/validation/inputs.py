"""The inputs that a model was validated on: the range and the rates of each, not its table."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.inputs import is_traced
from jaxrom.core.signal import Signal, scalar_names, signals_in
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args
from jaxrom.runtime.compile import tuned_jit
from jaxrom.validation.numbers import as_floats, named_numbers, namespace_of
from jaxrom.validation.ranges import describe_excess, round_off
from jaxrom.validation.tables import PlainTable

# A few runs never reach the extremes of the inputs that they are drawn from. So a new one may pass
# their range by this part of its width, and their fastest change by this factor.
_MARGIN, _FASTER = 0.1, 1.5

PerInput = Float[np.ndarray, " inputs"]


@dataclasses.dataclass(frozen=True, eq=False)
class InputRanges:
    """For each scalar of the signals, and then of the plain tables that are read at t.

    Attributes:
        shapes: Of each one's value at one time, by its name.
        rates: The fastest change. A jump counts as taking the model's step, `dt`.
        is_autonomous: Whether the model reads t only through these, so that any times will do.
    """

    shapes: dict[str, tuple[int, ...]]
    tables: tuple[PlainTable, ...]
    lows: PerInput
    highs: PerInput
    rates: PerInput
    dt: float
    is_autonomous: bool

    @classmethod
    def of(
        cls, runs: Sequence[Solution], tables: Sequence[PlainTable], dt: float, is_autonomous: bool
    ) -> Self | None:
        """None if the runs have no inputs."""
        empty = np.zeros(0)
        own = cls({}, tuple(tables), empty, empty, empty, dt, is_autonomous)
        each = [own._signals(jax.device_get(run.args)) for run in runs]
        if not each[0]:
            return None
        found = [own._extremes(x, np.asarray(run.ts)) for x, run in zip(each, runs, strict=True)]
        lows, highs, rates = (np.array(x) for x in zip(*found, strict=True))
        low, high = lows.min(axis=0), highs.max(axis=0)
        slack = _MARGIN * (high - low) + round_off(low, high)
        return dataclasses.replace(
            own,
            shapes={name: signal.values.shape[1:] for name, signal in each[0].items()},
            lows=as_floats(low - slack),
            highs=as_floats(high + slack),
            rates=as_floats(_FASTER * rates.max(axis=0)),
        )

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        tables: Any = tuple(PlainTable(**table) for table in saved["tables"])
        return cls(**saved | {"tables": tables})

    def is_batch(self, args: Args) -> bool:
        signals = None if isinstance(args, list) else self._matching(args)
        return signals is None or any(x.knots.ndim > 1 for x in signals.values())

    def holds(self, ts: Float[Array, " times"], args: Args) -> Bool[Array, "*members"]:
        """For one `args`, or for each of a batch with members first."""
        if (signals := self._matching(args)) is None:
            return np.array(False)  # type: ignore[return-value]
        if any(signal.knots.ndim > 1 for signal in signals.values()):
            return _holds_each(self, signals, jnp.asarray(ts))
        return self._holds(signals, ts)

    def departures(self, ts: Float[Array, " times"], args: Args) -> list[str]:
        """What is wrong with each input that is outside. Tracers are let by."""
        if (signals := self._matching(args)) is None:
            return [f"args lacks the inputs that the training runs had, of shapes {self.shapes}."]
        if is_traced((signals, ts)):
            return []
        found, extremes = [], self._extremes(jax.device_get(signals), np.asarray(ts))
        for i, (name, least, most, rate) in enumerate(zip(self.names, *extremes, strict=True)):
            low, high = self.lows[i], self.highs[i]
            if not low <= least <= most <= high:
                found.append(describe_excess(name, least if least < low else most, low, high))
            elif rate > self.rates[i]:
                found.append(
                    f"{name} changes at a rate of {rate:.3g}, and no more than {self.rates[i]:.3g} "
                    "was validated."
                )
        return found

    @property
    def names(self) -> list[str]:
        return scalar_names(self.shapes)

    @property
    def signal_shapes(self) -> dict[str, tuple[int, ...]]:
        return dict(list(self.shapes.items())[: len(self.shapes) - len(self.tables)])

    def summary(self) -> list[str]:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes.values())])
        return [
            f"{name} from {self.lows[own].min():.3g} to {self.highs[own].max():.3g} at rates up to "
            f"{self.rates[own].max():.3g}"
            for name, own in zip(self.shapes, map(slice, ends, ends[1:]), strict=False)
        ]

    def _signals(self, args: Args) -> dict[str, Signal]:
        numbers = named_numbers(args) if self.tables else {}
        return signals_in(args) | {table.name: table.as_signal(numbers) for table in self.tables}

    def _matching(self, args: Args) -> dict[str, Signal] | None:
        try:
            signals = self._signals(args)
        except (KeyError, ValueError):
            return None
        shapes = {name: x.values.shape[x.knots.ndim :] for name, x in signals.items()}
        return signals if shapes == self.shapes else None

    def _holds(self, signals: dict[str, Signal], ts: Any) -> Bool[Array, ""]:
        lows, highs, rates = self._extremes(*_in_one_namespace((signals, ts)))
        return ((lows >= self.lows) & (highs <= self.highs) & (rates <= self.rates)).all()

    def _extremes(self, signals: dict[str, Signal], ts: Any) -> tuple[Any, Any, Any]:
        """The lowest and the highest value of each scalar over these times, and its top rate."""
        timeless = {table.name for table in self.tables if table.knots is None}
        # A dictionary that has passed through JAX has its keys sorted.
        found = [
            _extremes(
                signals[name], *((signals[name].knots, 1) if name in timeless else (ts, self.dt))
            )
            for name in self.shapes or signals
        ]
        xp = namespace_of(found[0][0])
        return tuple(xp.concatenate(own) for own in zip(*found, strict=True))


def _extremes(signal: Signal, ts: Any, dt: float) -> tuple[Any, Any, Any]:
    xp = namespace_of(signal.values)
    flat = signal.values.reshape(len(signal.knots), -1)
    signal = construct(Signal, knots=signal.knots, values=flat, held=signal.held)
    knots = xp.clip(signal.knots, ts[0], ts[-1])
    values = xp.where((knots == signal.knots)[:, None], flat, signal(knots))
    low, high = values.min(axis=0), values.max(axis=0)
    changes, gaps = abs(xp.diff(values, axis=0)), xp.diff(knots)[:, None]
    slopes = changes / xp.where((gaps > 0) & (not signal.held), gaps, dt)
    return low, high, xp.minimum(slopes.max(axis=0, initial=0), (high - low) / dt)


def _in_one_namespace(tree: Any) -> Any:
    return jax.tree.map(jnp.asarray if is_traced(tree) else np.asarray, tree)


@tuned_jit
def _holds_each(ranges: InputRanges, signals: dict[str, Signal], ts: Array) -> Array:
    return jax.vmap(ranges._holds, (0, None))(signals, ts)
