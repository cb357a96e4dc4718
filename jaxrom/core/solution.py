"""A trajectory: what `solve` returns, and the form in which jaxrom takes data."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrom.core.arrays import gather, is_finite, is_mapped, map_arrays, own_copy, with_own_copies
from jaxrom.core.chunks import as_mapped, chunks_of, stacked_in_a_file
from jaxrom.core.fields import Fields
from jaxrom.core.foreign import as_times, from_other_library, without_mask
from jaxrom.core.inputs import as_args, as_inexact, is_list_of_numbers, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.signal import with_signals_alike
from jaxrom.core.trees import construct, describe, index_leaves, static_difference, with_fields
from jaxrom.core.types import Args

Item = TypeVar("Item")

STATIC_REMEDY = (
    "One model has one static part: pass that value in args and set it inside the function, or "
    "make it an array of the state."
)


class Status(enum.IntEnum):
    """How a solve ended.

    `DIVERGED` is a run that stayed finite, but grew because its step is too long for its scheme.
    `CHANGED_ARGS` is a traced array in `args` that is not the one that the model was built with.
    """

    OK = 0
    BLOW_UP = 1
    NOT_CONVERGED = 2
    TOO_MANY_STEPS = 3
    BAD_TIMES = 4
    DIVERGED = 5
    CHANGED_ARGS = 6


class Solution(Kind):
    """States at a list of times, with the parameters that made them.

    It keeps a copy of each NumPy array that it is given, but leaves a memory map in its file. A
    large HDF5 or NetCDF dataset is copied to a temporary file, and not into memory.

    Attributes:
        ts: The times.
        ys: The states (or what `save=` made of them), with time as the first axis of each leaf.
            After a failure, the times that were not reached hold NaN. A run that diverged reached
            them all.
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

    # Whether its states are known to be finite, so that they need not be read to see that.
    is_checked: ClassVar[bool] = False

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
        self.ts = jnp.asarray(own_copy(ts), float)
        if stats is not None:
            self.ys = with_own_copies(ys)  # From a solve, which may have saved integers or flags.
        else:
            self.ys = _as_states(ys, self.ts.size)
        self.args = as_args(args)
        self.status = jnp.asarray(own_copy(status), jnp.int32)
        self.stats = with_own_copies(stats or {})
        if self.ts.ndim != 1 or any(y.shape[:1] != self.ts.shape for y in jax.tree.leaves(self.ys)):
            raise ValueError(
                f"ts has shape {self.ts.shape} and ys has shape {describe(self.ys)}. ts must be a "
                "vector, and time the first axis of ys; np.moveaxis(ys, -1, 0) moves it there."
            )

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve reached the last time, and did not diverge."""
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
    if _is_list_of_states(ys, count) and all(type(y) is np.memmap for y in ys):
        ys = stacked_in_a_file(ys)
    ys = jax.tree.map(lambda leaf: from_other_library(as_mapped(leaf)), ys)
    if _is_list_of_states(ys, count):
        if not any(map(np.ma.isMaskedArray, ys)):
            return jnp.stack([as_inexact(y, "ys") for y in ys])
        ys = np.ma.stack(ys)

    def read(leaf: Any) -> Any:
        leaf = without_mask(leaf, "ys")
        return leaf if is_mapped(leaf) and leaf.dtype.kind in "fc" else as_inexact(leaf, "ys")

    return jax.tree.map(read, ys, is_leaf=is_list_of_numbers)


def _is_list_of_states(ys: Any, count: int) -> bool:
    return (
        isinstance(ys, list)
        and len(ys) == count > 0
        and all(eqx.is_array(y) and y.shape == ys[0].shape for y in ys)
    )


Data = Solution | diffrax.Solution | Sequence[Solution | diffrax.Solution]


def is_data(data: Any) -> bool:
    runs = data if isinstance(data, list | tuple) else [data]
    return len(runs) > 0 and all(isinstance(run, Solution | diffrax.Solution) for run in runs)


def as_solution(run: Any, name: str) -> Solution:
    """One of ours as it is, or diffrax's as one of ours. That does not hold its `args`."""
    if not isinstance(run, diffrax.Solution):
        return run
    ts: Any = run.ts
    if not eqx.is_array(ts) or run.ys is None:
        raise ValueError(
            f"{name} holds a diffrax solution without one list of times and states. Solve with "
            "saveat=diffrax.SaveAt(ts=ts)."
        )
    if ts.ndim > 1:  # Made under `vmap`.
        fields = {"ts": ts, "ys": run.ys, "args": None, "stats": {}}
        return construct(Solution, status=jnp.zeros(len(ts), jnp.int32), **fields)
    if is_traced(run):
        return Solution(ts, run.ys)
    if not diffrax.is_okay(run.result):
        cause = diffrax.RESULTS[run.result].partition("\n")[0]  # type: ignore[misc]
        raise ValueError(f"{name} holds a diffrax solve that failed. Run it again: {cause}")
    reached = np.isfinite(ts).sum()  # diffrax fills the room that it did not use with inf.
    return Solution(*index_leaves((ts, run.ys), slice(reached)))


def with_inputs_alike(runs: list[Solution]) -> list[Solution]:
    """With signals of one length and kind: see `with_signals_alike`."""
    pairs = zip(runs, with_signals_alike([run.args for run in runs]), strict=True)
    return [run if args is run.args else with_fields(run, args=args) for run, args in pairs]


def as_runs(data: Data, name: str = "data") -> list[Solution]:
    """The trajectories in `data`, checked to be whole and finite."""
    if isinstance(data, Fields):
        data = Solution(as_times(data.ts), data.ys)
    if not is_data(data):
        kind = type(data).__name__
        if isinstance(data, list | tuple) and data:
            kind += f" of {', '.join(dict.fromkeys(type(x).__name__ for x in data))}"
        raise TypeError(
            f"{name} must be a Solution or a non-empty list of them, not {kind}. "
            "Wrap snapshots made elsewhere: jaxrom.Solution(ts, ys, args=...)."
        )
    runs: list[Solution] = []
    for each in data if isinstance(data, list | tuple) else [data]:
        given = as_solution(each, name)
        runs += [given] if given.ts.ndim == 1 else list(given)
    for number, run in enumerate(runs):
        if any(y.shape[:1] != run.ts.shape for y in jax.tree.leaves(run.ys)):
            raise ValueError(f"{name} holds no states for each time. Sweep without keep=.")
        structures = map(jax.tree.structure, (run.ys, runs[0].ys))
        if static := number and static_difference(*structures):
            raise ValueError(
                f"Trajectories {number} and 0 of {name} differ in a static part of their states: "
                f"{static}. {STATIC_REMEDY}"
            )
        if not is_traced(run.ts) and not (np.diff(run.ts) >= 0).all():
            raise ValueError(
                f"The times of trajectory {number} of {name} are not in order. Sort its snapshots "
                "by time, and give each run a Solution of its own."
            )
        if not (run.is_checked or is_traced(run.ys)):
            require_finite(run.ys, f"trajectory {number} of {name}")
    return runs


def require_finite(snapshots: PyTree, name: str, first: int = 0) -> None:
    for leaf in jax.tree.leaves(snapshots):
        for times, chunk in chunks_of(leaf):
            if is_finite(chunk):
                continue
            finite = np.isfinite(gather(chunk)).all(axis=tuple(range(1, leaf.ndim)))
            number = first + times.start + np.argmin(finite)
            raise ValueError(
                f"Snapshot {number} of {name} holds NaN or inf. Drop such "
                "snapshots, or rerun the solve that made them. If NaN marks what lies outside the "
                "domain, pass np.ma.masked_invalid(ys)."
            )


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most that many of the items, evenly spaced, the first and the last included."""
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]
