"""The time loop for a step that JAX cannot trace. A callback would hide its errors and Ctrl-C."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import as_args
from jaxrom.core.solution import Solution, Status
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.dynamics import AbstractFullModel
from jaxrom.dynamics.host import copy_on_host, to_host
from jaxrom.dynamics.repeatability import require_same_step
from jaxrom.integrate.grid import plan_on_host
from jaxrom.integrate.own_step import OWN_STEP
from jaxrom.runtime.interrupts import check_interrupt, interruptible


@interruptible
def solve_in_python(
    model: AbstractFullModel,
    y0: State,
    ts: Float[np.ndarray, " times"],
    args: Args,
    save: RightHandSide | None,
    show: Callable[[float], None],
) -> Solution:
    """`model` and `y0` come from `model.start`. The solution's arrays are NumPy's."""
    grid: Any = plan_on_host(ts, np.asarray(model.dt), OWN_STEP.points)
    start, dt, given = float(ts[0]), float(grid.dt), to_host(args)
    latest = collections.deque([y0], maxlen=grid.points)
    saves, taken, status, first = [], 0, Status.OK, None
    for t, stop, lag in zip(grid.ts, grid.stops, grid.lags, strict=True):
        while taken < stop and status == Status.OK:
            check_interrupt()
            latest.appendleft(y := model.advance(start + taken * dt, latest[0], given))
            first = y if first is None else first
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(y)):
                taken += 1
                show(taken / grid.stops[-1])
            else:
                status = Status.BLOW_UP
        if status != Status.OK:
            break
        y = latest[0] if lag == 0 else OWN_STEP.interpolate(tuple(latest), None, lag)
        saves.append(y if save is None else copy_on_host(save(float(t), copy_on_host(y), given)))
    if taken and status == Status.OK:  # A clock of its own may have had no effect at first.
        require_same_step(y0, first, model.advance(start, y0, given))
    stats = {"steps": np.int32(taken), "t_reached": np.float64(start + taken * dt)}
    return construct(
        Solution,
        ts=grid.ts,
        ys=_stacked(saves, len(ts)),
        args=kept_args(args),
        status=np.asarray(status, np.int32),
        stats=stats | jax.device_get(OWN_STEP.signature()),
    )


def kept_args(args: Args) -> Args:
    """`args` as a solution holds them, but never rounded to 32 bits."""
    with jax.enable_x64(True):
        return map_arrays(lambda x: np.array(x) if _is_numeric(x) else x, as_args(args))


def _is_numeric(array: Any) -> bool:
    return not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _stacked(saves: list[PyTree], count: int) -> PyTree:
    """Times that were not reached hold NaN, or 0 for integers."""

    def stack(*leaves: Any) -> np.ndarray:
        blank = np.full_like(leaves[-1], np.nan if leaves[-1].dtype.kind in "fc" else 0)
        return np.stack([*leaves, *[blank] * (count - len(leaves))])

    return jax.tree.map(stack, *saves)
