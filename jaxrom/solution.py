"""A trajectory: what `solve` returns, and the form in which jaxrom takes data."""

import enum
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrom._convert import as_args, as_inexact, as_state, is_traced
from jaxrom._trees import describe


class Status(enum.IntEnum):
    """How a solve ended."""

    OK = 0
    BLOW_UP = 1
    NOT_CONVERGED = 2
    TOO_MANY_STEPS = 3


class Solution(eqx.Module):
    """States at a list of times, with the parameters that made them.

    Attributes:
        ts: The times.
        ys: The states (or what `save=` made of them), with time as the first axis of each leaf.
            After a failure, the times that were not reached hold NaN.
        args: The parameters passed to the right-hand side.
        status: A `Status` code.
        stats: What the solve did: `steps`, `t_reached`, and for implicit schemes `iterations`
            and `stalled_steps`.
    """

    ts: Float[Array, " times"]
    ys: PyTree[Array]
    args: Any
    status: Int[Array, ""]
    stats: dict[str, Array]

    def __init__(
        self,
        ts: Float[ArrayLike, " times"] | Sequence[float],
        ys: PyTree,
        args: Any = None,
        *,
        status: Int[ArrayLike, ""] = 0,
        stats: dict[str, Array] | None = None,
    ) -> None:
        self.ts = jnp.asarray(ts, float)
        if stats is not None:
            self.ys = ys  # From a solve, which may have saved integers or flags.
        elif _is_list_of_states(ys, self.ts.size):
            self.ys = jnp.stack([as_inexact(y, "ys") for y in ys])
        else:
            self.ys = as_state(ys, "ys")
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
    if not is_data(data):
        raise TypeError(
            f"{name} must be a Solution or a non-empty list of them, not {type(data).__name__}. "
            "Wrap snapshots made elsewhere: jaxrom.Solution(ts, ys, args=...)."
        )
    runs = [data] if isinstance(data, Solution) else list(data)
    for number, run in enumerate(runs):
        if run.ts.ndim != 1:
            raise ValueError(f"{name} holds a batch of trajectories; pass them as a list.")
        if not is_traced(run.ys):
            require_finite(run.ys, f"trajectory {number} of {name}")
    return runs


def require_finite(snapshots: PyTree, name: str) -> None:
    for leaf in jax.tree.leaves(snapshots):
        finite = np.isfinite(np.asarray(leaf)).all(axis=tuple(range(1, leaf.ndim)))
        if not finite.all():
            raise ValueError(
                f"Snapshot {np.argmin(finite)} of {name} holds NaN or inf ({np.sum(~finite)} of "
                f"{finite.size} do). Drop those snapshots, or rerun the solve that made them."
            )
