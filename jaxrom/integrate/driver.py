"""A run that can be taken in segments, so that Python hears Ctrl-C between them."""

import abc
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, Float, PyTree

from jaxrom.core.arrays import gather
from jaxrom.core.types import Args, Count, Flag, State
from jaxrom.integrate.model import AbstractModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload

MOST_STEPS = 2**31 - 8
# Short enough that steps can grow several times slower, and Ctrl-C is still heard in two seconds.
_SEGMENT_SECONDS = 0.3
_MOST_GROWTH = 32


class Run(NamedTuple):
    """The saves so far, and whatever the driver needs to go on."""

    ys: PyTree[Array]
    position: PyTree[Array]


class RunResult(NamedTuple):
    """The fields of a `Solution` that a run finds."""

    ys: PyTree[Array]
    status: Count
    stats: dict[str, Array]


class AbstractDriver(eqx.Module):
    """The times and the scheme of a solve."""

    @abc.abstractmethod
    def begin(self, model: AbstractModel, y0: State, args: Args) -> Run:
        """The run before its first step."""

    @abc.abstractmethod
    def advance(self, model: AbstractModel, run: Run, args: Args, steps: Count) -> Run:
        """Take at most that many more steps. Where a run is cut changes none of its numbers."""

    @abc.abstractmethod
    def result(self, run: Run) -> RunResult:
        """The run as it stands."""

    @abc.abstractmethod
    def done(self, run: Run) -> Float[Array, ""]:
        """The fraction that is done. It is 1 only once the run has ended, well or not."""

    @abc.abstractmethod
    def whole(self, model: AbstractModel, y0: State, args: Args) -> RunResult:
        """All of the run at once, for use inside `jit`, `vmap` and `grad`."""

    @property
    @abc.abstractmethod
    def times(self) -> Float[Array, " times"]:
        """The saved times."""

    @property
    @abc.abstractmethod
    def takes_tangents(self) -> bool:
        """Whether a step may hold derivatives, which the compiler should know."""

    def is_suspect(self, model: AbstractModel, run: Run) -> Flag:
        """Whether a run that has ended well may yet have diverged. This costs next to nothing."""
        return jnp.array(False)

    def checked(self, model: AbstractModel, run: Run, args: Args) -> Count:
        """The status of a run that has ended, with that suspicion looked into."""
        return self.result(run).status

    def synchronised(self, run: Run) -> Run:
        """The run, for members of a batch that began together and so need but one counter."""
        return run


def workload_of(*arguments: Any) -> Workload:
    """The last argument starts with the driver and the model."""
    driver, model, *_ = arguments[-1]
    derivatives = model.takes_tangents or driver.takes_tangents
    return Workload(model.entries, derivatives, model.is_sampled)


def in_segments(
    advance: tuned_jit[tuple[Run, Any, Any]], run: Run, fixed: Any, show: Callable[[float], None]
) -> tuple[Run, Any]:
    """Call `advance(*run, steps, fixed)` to the end. It returns the run, `done` and a report.

    The length of a segment is kept with the program, so that a short solve takes just one.
    """
    program, arrays = advance.prepare(run.ys, run.position, np.int32(0), fixed)
    own = len(jax.tree.leaves(run))
    while True:
        steps, started = program.notes.get("steps", 1), time.perf_counter()
        arrays[own] = np.int32(steps)
        run, done, report = program(arrays)
        fraction = float(gather(jax.block_until_ready(done)).min())
        seconds = time.perf_counter() - started
        seconds = seconds if done.is_fully_addressable else _slowest(seconds)
        if fraction < 1 or seconds > _SEGMENT_SECONDS:
            growth = min(_SEGMENT_SECONDS / seconds, _MOST_GROWTH)
            program.notes["steps"] = int(min(max(growth * steps, 1), MOST_STEPS))
        show(fraction)
        if fraction >= 1:
            return run, report
        arrays[:own] = jax.tree.leaves(run)


def _slowest(seconds: float) -> float:
    """Processes that share a run must cut it alike."""
    return float(multihost_utils.process_allgather(np.float32(seconds)).max())


def state_itself(t: Any, y: State, args: Args) -> State:
    """What is saved by default."""
    return y


def allocate_saves(first: PyTree, count: int) -> PyTree:
    """Room for `count` saves that holds the first. The rest are NaN, or 0 if they are integers."""

    def room(value: Array) -> Array:
        value = jnp.asarray(value)
        blank = jnp.nan if jnp.issubdtype(value.dtype, jnp.inexact) else 0
        is_first = (jnp.arange(count) == 0).reshape(-1, *[1] * value.ndim)
        return jnp.where(is_first, value, jnp.array(blank, value.dtype))

    return jax.tree.map(room, first)
