"""Plain arrays in `args` that the function reads at t, seen as signals."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrom.core.inputs import as_args
from jaxrom.core.signal import Signal, has_signals, map_signals, without_signals
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct, index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.tracing.signature import Signature
from jaxrom.tracing.time_tables import find_time_tables
from jaxrom.validation.numbers import Numbers, named_numbers, namespace_of


@dataclasses.dataclass(frozen=True)
class PlainTable:
    """One leaf of `args`, by its name.

    Attributes:
        axis: Its axis of time, from the end, as a batch's axis may come before it.
        knots: The leaf that holds its times. If that is itself, they are its first column. With
            None they are not known, and its rates are from one entry to the next.
    """

    name: str
    dimensions: int
    axis: int
    knots: str | None

    def as_signal(self, numbers: Numbers) -> Signal:
        leaf = numbers[self.name]
        xp, batch = namespace_of(leaf), leaf.ndim - self.dimensions
        values = xp.moveaxis(leaf, self.axis, batch).astype(float)
        if self.knots == self.name:
            knots, values = values[..., 0], values[..., 1:]
        else:
            knots = np.arange(values.shape[batch]) if self.knots is None else numbers[self.knots]
        knots = namespace_of(knots).broadcast_to(knots, values.shape[: batch + 1])
        return construct(Signal, knots=knots.astype(float), values=values, held=False)


def plain_tables(rhs: RightHandSide, runs: Sequence[Solution]) -> tuple[list[PlainTable], bool]:
    """Those that differ between the runs, and whether `rhs` reads t for its inputs alone."""
    each, args = [named_numbers(without_signals(run.args)) for run in runs], runs[0].args
    if not has_signals(args) and not any(x.size > 1 for x in each[0].values()):
        return [], False
    y = index_leaves(jax.device_get(runs[0].ys), 0)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), y)
    args = map_signals(_constant_function, as_args(args))
    signature = Signature.of(rhs, args, trace_integers=False, trace_indices=False)
    try:
        found = find_time_tables(signature, like)
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        return [], False  # It does more with a signal than to call it.
    names = [signature.names[signature.traced_leaves[place]] for place in sorted(found.places)]
    names = [name for name in names if all(name in numbers for numbers in each)]
    if all(np.array_equal(own[name], each[0][name]) for own in each for name in names):
        return [], found.is_autonomous and not names
    tables = _paired(names, each, [np.asarray(run.ts) for run in runs])
    return tables, found.is_autonomous


def _constant_function(signal: Signal) -> Any:
    first = np.asarray(signal.values)[0]
    return lambda t: np.broadcast_to(first, np.shape(t) + first.shape)


def _paired(names: list[str], each: list[Numbers], every_ts: list[np.ndarray]) -> list[PlainTable]:
    """A vector that rises over the times of every run is taken for the others' knots."""

    def are_times(columns: list[np.ndarray]) -> bool:
        pairs = [(x, ts, np.ptp(ts) / len(x)) for x, ts in zip(columns, every_ts, strict=True)]
        return all(
            (np.diff(x) >= 0).all() and x[0] <= ts[0] + slack and ts[-1] - 2 * slack <= x[-1]
            for x, ts, slack in pairs
        )

    first, tables = each[0], []
    vectors = [x for x in names if first[x].ndim == 1 and are_times([own[x] for own in each])]
    # A ramp may rise too, but seldom alike in all runs.
    vectors.sort(key=lambda x: not all(np.array_equal(own[x], first[x]) for own in each))
    knots_of = {len(first[name]): name for name in reversed(vectors)}
    for name in (x for x in names if x not in knots_of.values()):
        shape = first[name].shape
        axes = [axis for axis, length in enumerate(shape) if length in knots_of]
        axis = axes[0] if axes else int(np.argmax(shape))
        knots = knots_of.get(shape[axis])
        is_matrix = len(shape) == 2 and min(shape) > 1
        if not knots and is_matrix and are_times([own[name].take(0, 1 - axis) for own in each]):
            knots = name
        tables.append(PlainTable(name, len(shape), axis - len(shape), knots))
    return tables
