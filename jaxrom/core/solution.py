"""A trajectory: what `solve` returns, and the form in which jaxrom takes data."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrom.core.arrays import gather, is_finite, map_arrays
from jaxrom.core.fields import Fields
from jaxrom.core.foreign import as_times, from_other_library, without_mask
from jaxrom.core.inputs import as_args, as_inexact, as_state, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.trees import describe
from jaxrom.core.types import Args

Item = TypeVar("Item")


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    BLOW_UP = 1
    NOT_CONVERGED = 2
    TOO_MANY_STEPS = 3
    BAD_TIMES = 4


class Solution(Kind):
    """States at a list of times, with the parameters that made them.

    Attributes:
        ts: The times.
        ys: The states (or what `save=` made of them), with time as the first axis of each leaf.
            After a failure, the times that were not reached hold NaN.
        args: The parameters passed to the right-hand side.
        status: A `Status` code.
        stats: What the solve did: `steps`, `t_reached`, with a fixed step the `order` and a code
            for the `scheme`, and for jaxrom's implicit schemes `iterations` and `stalled_steps`.
    """

    ts: Float[Array, " times"]
    ys: PyTree[Array]
    args: Args
    status: Int[Array, ""]
    stats: dict[str, Array]

    def __init__(
        self,
        ts: Float[ArrayLike, " times"] | Sequence[float],
        ys: PyTree,
        args: Args = None,
        *,
        status: Int[ArrayLike, ""] = 0,
        stats: dict[str, Array] | None = None,
    ) -> None:
        ts = as_times(ts)
        self.ts = jnp.asarray(ts.view() if isinstance(ts, np.ndarray) else ts, float)
        if stats is not None:
            self.ys = ys  # From a solve, which may have saved integers or flags.
        else:
            self.ys = _as_states(jax.tree.map(from_other_library, ys), self.ts.size)
        self.args = as_args(args)
        self.status = jnp.asarray(status, jnp.int32)
        self.stats = stats or {}
        if self.ts.ndim != 1 or any(y.shape[:1] != self.ts.shape for y in jax.tree.leaves(self.ys)):
            raise ValueError(
                f"ts has shape {self.ts.shape} and ys has shape {describe(self.ys)}. ts must be a "
                "vector, and time the first axis of ys; np.moveaxis(ys, -1, 0) moves it there."
            )

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve reached the last time."""
        return self.status == int(Status.OK)

    def __getitem__(self, members: Any) -> "Solution":
        """One or several members of a batch, such as `sweep` returns."""
        self._require_batch()
        return map_arrays(lambda array: array[members], self)

    def __iter__(self) -> Iterator["Solution"]:
        self._require_batch()
        return (self[member] for member in range(len(self.ts)))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.ts):
            return eqx.tree_pformat(self)
        ts, failed = np.asarray(self.ts), np.count_nonzero(self.status)
        times = f"{ts.shape[-1]} times from {ts.min():g} to {ts.max():g}"
        if ts.ndim == 1:
            return f"Solution({times}, ys {describe(self.ys)}, {Status(int(self.status)).name})"
        return f"Solution({len(ts)} members, {failed} failed, {times}, ys {describe(self.ys)})"

    def _require_batch(self) -> None:
        if self.ts.ndim == 1:
            raise TypeError("Only a batch of solutions has members. Index .ts and .ys instead.")


def _as_states(ys: PyTree, count: int) -> PyTree:
    if _is_list_of_states(ys, count):
        if not any(map(np.ma.isMaskedArray, ys)):
            return jnp.stack([as_inexact(y, "ys") for y in ys])
        ys = np.ma.stack(ys)
    return as_state(jax.tree.map(lambda leaf: without_mask(leaf, "ys"), ys), "ys")


def _is_list_of_states(ys: Any, count: int) -> bool:
    return (
        isinstance(ys, list)
        and len(ys) == count
        and all(eqx.is_array(y) and y.shape == ys[0].shape for y in ys)
    )


Data = Solution | Sequence[Solution]


def is_data(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and all(isinstance(run, Solution) for run in data)
    return isinstance(data, Solution)


def as_runs(data: Data, name: str = "data") -> list[Solution]:
    """The trajectories in `data`, checked to be whole and finite."""
    if isinstance(data, Fields):
        data = Solution(as_times(data.ts), data.ys)
    if not is_data(data):
        raise TypeError(
            f"{name} must be a Solution or a non-empty list of them, not {type(data).__name__}. "
            "Wrap snapshots made elsewhere: jaxrom.Solution(ts, ys, args=...)."
        )
    runs: list[Solution] = []
    for given in [data] if isinstance(data, Solution) else data:
        runs += [given] if given.ts.ndim == 1 else list(given)
    for number, run in enumerate(runs):
        if any(y.shape[:1] != run.ts.shape for y in jax.tree.leaves(run.ys)):
            raise ValueError(f"{name} holds no states for each time. Sweep without keep=.")
        if not is_traced(run.ts) and not (np.diff(run.ts) >= 0).all():
            raise ValueError(
                f"The times of trajectory {number} of {name} are not in order. Sort its snapshots "
                "by time, and give each run a Solution of its own."
            )
        if not is_traced(run.ys):
            require_finite(run.ys, f"trajectory {number} of {name}")
    return runs


def require_finite(snapshots: PyTree, name: str, first: int = 0) -> None:
    for leaf in jax.tree.leaves(snapshots):
        if not is_finite(leaf):
            finite = np.isfinite(gather(leaf)).all(axis=tuple(range(1, leaf.ndim)))
            raise ValueError(
                f"Snapshot {first + np.argmin(finite)} of {name} holds NaN or inf. Drop such "
                "snapshots, or rerun the solve that made them. If NaN marks what lies outside the "
                "domain, pass np.ma.masked_invalid(ys)."
            )


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most that many of the items, evenly spaced, the first and the last included."""
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]
