"""The range of each number in the `args` of the training runs."""

import dataclasses
import weakref
from collections.abc import Collection, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.signal import without_signals
from jaxrom.core.types import Args
from jaxrom.validation.fields import FieldSpan
from jaxrom.validation.numbers import (
    IMAGINARY,
    VaryingNumber,
    as_floats,
    as_numbers,
    entry_name,
    find_leaf,
    named_leaves,
    named_numbers,
    stacked_numbers,
)

# A number that has passed through single precision is still the same number.
_ROUND_OFF = 3e-7
# To compare a field of more entries than this would take a good part of a solve.
_LARGE = 4096
# A leaf with more entries than this is a field, and not a list of parameters.
_MOST_PARAMETERS = 16

# For each box, the large leaves last found inside it. A JAX array cannot change, so it still is.
_passed: "weakref.WeakKeyDictionary[Ranges, Any]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Ranges:
    """The box that holds some `args`. Each dictionary has an array for each leaf, by its name.

    Attributes:
        samples: The values in the training runs, with runs first. One row if they are all alike.
        fields: For each field that varies, the span that stands in place of its box.
    """

    lows: dict[str, Float[np.ndarray, "..."]]
    highs: dict[str, Float[np.ndarray, "..."]]
    samples: dict[str, Float[np.ndarray, "runs ..."]]
    fields: dict[str, FieldSpan] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, all_args: Sequence[Args], without: Collection[str | None] = ()) -> Self:
        """Signals are left out, and so are the leaves that `without` names."""
        lows, highs, samples, fields = {}, {}, {}, {}
        for name, values in stacked_numbers(list(map(without_signals, all_args))).items():
            if name in without:
                continue
            low, high = values.min(axis=0), values.max(axis=0)
            slack = round_off(low, high)
            lows[name], highs[name] = as_floats(low - slack), as_floats(high + slack)
            samples[name] = as_floats(values if (high > low).any() else values[:1])
            if low.size > _MOST_PARAMETERS and (high - low > slack).any():
                fields[name] = FieldSpan.of(values)
        return cls(lows, highs, samples, fields)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        """The way back from `dataclasses.asdict`. Release 0.1 saved no spans."""
        fields = {name: FieldSpan.restore(x) for name, x in saved.get("fields", {}).items()}
        return cls(saved["lows"], saved["highs"], saved["samples"], fields)

    def including(self, all_args: Sequence[Args]) -> Self:
        """Widened to these, among which are the training runs' own. The samples stay."""
        other, lows, highs = self.of(all_args), dict(self.lows), dict(self.highs)
        for name in lows.keys() & other.lows.keys():
            lows[name] = as_floats(np.minimum(lows[name], other.lows[name]))
            highs[name] = as_floats(np.maximum(highs[name], other.highs[name]))
        return dataclasses.replace(self, lows=lows, highs=highs, fields=self.fields | other.fields)

    def is_batch(self, args: Args) -> bool:
        """Whether it is a list of `args`, or their arrays with members first."""
        numbers = named_numbers(args)
        own = {name: low for name, low in self.lows.items() if not name.endswith(IMAGINARY)}
        if not own.keys() <= numbers.keys():
            return isinstance(args, list)
        return any(numbers[name].ndim == low.ndim + 1 for name, low in own.items())

    def holds(self, args: Args) -> Bool[Array, "*members"]:
        """For one `args`, or for each of a batch with members first."""
        numbers, inside = named_numbers(args), np.array(True)
        for name, low in self.lows.items():
            value = find_leaf(numbers, name)
            if value is None or value.shape[value.ndim - low.ndim :] != low.shape:
                return np.array(False)  # type: ignore[return-value]
            inside = inside & self._holds_leaf(name, value)
        return inside  # type: ignore[return-value]

    def departures(self, args: Args) -> list[str]:
        """What is wrong with each leaf that is outside. Tracers are let by."""
        leaves, found = named_leaves(args), []
        numbers = as_numbers(leaves)
        for name, low in self.lows.items():
            value = find_leaf(numbers, name)
            if value is None or value.shape != low.shape:
                return [f"args has no {name} of shape {low.shape}, as the training runs had."]
            leaf = leaves.get(name.removesuffix(IMAGINARY))
            is_lasting = low.size > _LARGE and isinstance(leaf, jax.Array)
            if not isinstance(value, np.ndarray) or (is_lasting and self._passed.get(name) is leaf):
                continue
            if not self._holds_leaf(name, value):
                found.append(self._describe_leaf(name, value))
            elif is_lasting:
                self._passed[name] = leaf
        return found

    def sampled(self, entry: VaryingNumber) -> Float[np.ndarray, " runs"]:
        """That number in the training runs."""
        return np.moveaxis(self.samples[entry.name], 0, -1)[entry.place]

    @property
    def varied(self) -> list[str]:
        """The leaves that differ between the training runs."""
        return [name for name, values in self.samples.items() if len(values) > 1]

    def summary(self) -> list[str]:
        """The range of each leaf that varies, over all its entries."""
        ends = {x: _shown(self.lows[x].min(), self.highs[x].max()) for x in self.varied}
        return [f"{name} from {low} to {high}" for name, (low, high) in ends.items()]

    def _holds_leaf(self, name: str, value: Any) -> Bool[Array, "*members"]:
        low, high = self.lows[name], self.highs[name]
        if name in self.fields:
            return self.fields[name].holds(value)
        return ((value >= low) & (value <= high)).all(tuple(range(-low.ndim, 0)))

    def _describe_leaf(self, name: str, value: np.ndarray) -> str:
        low, high, sentences = self.lows[name], self.highs[name], []
        if name in self.fields and np.isfinite(value).all():
            sentences.append(self.fields[name].describe(name, value))
        excess = np.nan_to_num(np.maximum(low - value, value - high), nan=np.inf)
        if excess[worst := np.unravel_index(np.argmax(excess), low.shape)] > 0:
            label = entry_name(name, worst)
            sentences.append(describe_excess(label, value[worst], low[worst], high[worst]))
        return " ".join(sentences)

    @property
    def _passed(self) -> "weakref.WeakValueDictionary[str, Any]":
        return _passed.setdefault(self, weakref.WeakValueDictionary())


def round_off(low: Any, high: Any) -> Any:
    """How far past its ends a range still counts as met: never much of its width."""
    slack = _ROUND_OFF * np.maximum(abs(low), abs(high))
    return np.where(high > low, np.minimum(slack, 1e-3 * (high - low)), slack)


def describe_excess(name: str, value: float, low: float, high: float) -> str:
    if not np.isfinite(value):
        return f"{name} = {value} is not a finite number."
    if high - low <= 3 * _ROUND_OFF * abs(high):
        only = (low + high) / 2
        distance = abs(value - only)
        return f"{name} = {value:.6g} is {distance:.3g} from {only:.6g}, its only training value."
    side, excess = ("below", low - value) if value < low else ("above", value - high)
    widths = excess / (high - low)
    share = f"{100 * widths:.3g}% of" if widths < 2 else f"{widths:.3g} times"
    return (
        f"{name} = {value:.6g} is {side} the validated range [{', '.join(_shown(low, high))}] by "
        f"{excess:.3g}, which is {share} its width."
    )


def _shown(low: float, high: float) -> list[str]:
    """Without the round-off that was added."""
    decimals = 4 - int(np.floor(np.log10(max(abs(low), abs(high), 1e-300))))
    return [f"{round(float(end), decimals) + 0:g}" for end in (low, high)]
