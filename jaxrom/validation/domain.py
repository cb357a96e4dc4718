"""What a model from `reduce` was validated on, and how a call departs from it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxrom.core.inputs import is_traced
from jaxrom.core.types import Args
from jaxrom.validation.inputs import InputRanges
from jaxrom.validation.numbers import on_host
from jaxrom.validation.projected import ProjectedRun
from jaxrom.validation.ranges import Ranges, describe_excess, round_off
from jaxrom.validation.region import Region, describe_loss
from jaxrom.validation.start import Start

_LOSS_OVER_TOL = 10
# A longer run under like inputs goes further: by up to this part of the size of the states' box.
_BEYOND_VISITED = 0.15


# A plain class: the methods of a module would make the check take half as long as a small solve.
@dataclasses.dataclass(frozen=True, eq=False)
class Validity:
    """The parameters, times and initial states that a model was validated on.

    Attributes:
        args: The box that holds the runs' `args`: `.lows` and `.highs`, by the name of each leaf.
        times: The earliest and the latest time of any run.
        duration: The length of the longest run.
        initial: The runs' first states, for a solve that starts when they do.
        visited: All their states, for a solve that starts later.
        inputs: The range and the rates of the signals, if there are any. A solve with those must
            also stay near `visited`.
    """

    args: Ranges
    times: tuple[float, float]
    duration: float
    initial: Region
    visited: Region
    inputs: InputRanges | None = None

    @classmethod
    def of(
        cls,
        runs: Sequence[ProjectedRun],
        rank: int,
        tol: float,
        held_out: Sequence[ProjectedRun] = (),
        inputs: InputRanges | None = None,
    ) -> Self:
        """For a model in the leading `rank` modes of the runs' basis.

        `held_out` are runs in a basis that was made without them. They show what a new run loses.
        """
        paths = [run.coordinates[:, :rank] for run in runs]
        ends = np.array([np.asarray(run.full.ts)[[0, -1]] for run in runs], float)
        at_start = max(run.lost_at_start(rank) for run in [*runs, *held_out])
        in_all = max(run.lost_in_all(rank) for run in [*runs, *held_out])
        smallest = min(run.rms_fluctuations[run.judged].max() for run in runs)
        loss = max(2 * at_start, tol * float(smallest))
        tables = [] if inputs is None else [x for t in inputs.tables for x in (t.name, t.knots)]
        return cls(
            args=Ranges.of([run.full.args for run in runs], tables),
            times=(float(ends.min()), float(ends.max())),
            duration=float(np.diff(ends).max()),
            initial=Region.around(np.array([path[0] for path in paths]), loss),
            visited=Region.around(np.concatenate(paths), max(loss, in_all)),
            inputs=inputs,
        )

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        """The way back from `dataclasses.asdict`."""
        saved = jax.device_get(saved)
        saved["args"] = Ranges.restore(saved["args"])
        saved["initial"], saved["visited"] = Region(**saved["initial"]), Region(**saved["visited"])
        saved["inputs"] = saved.get("inputs") and InputRanges.restore(saved["inputs"])
        return cls(**saved)

    def including(self, all_args: Sequence[Args], starts: Start) -> Self:
        """Widened to other parameters and their initial states."""
        args, initial = self.args.including(all_args), self.initial.including(starts)
        return dataclasses.replace(self, args=args, initial=initial)

    def holds(
        self, start: Start, ts: Float[Array, " times"], args: Args
    ) -> Bool[Array, "*members"]:
        """For one call, or for each of a batch with members first. All of it may be traced."""
        early, late, long, restarts = self._compare(ts)
        starts = (restarts & self.visited.holds(start)) | (~restarts & self.initial.holds(start))
        return starts & ~(early | late | long) & self._holds_args(ts, args)

    def is_batch(self, args: Args) -> bool:
        """Whether it is a list of `args`, or their arrays with members first."""
        has_numbers = self.inputs is None or self.args.lows
        return self.args.is_batch(args) if has_numbers else self.inputs.is_batch(args)  # type: ignore[union-attr]

    def departures(self, start: Start, ts: Float[Array, " times"], args: Args) -> list[str]:
        """A sentence on each way in which one call leaves it. What is traced is not checked."""
        inputs = [] if self.inputs is None else self.inputs.departures(ts, args)
        return self.args.departures(args) + inputs + self.departures_of_start(start, ts)

    def holds_run(self, ts: Float[Array, " times"], path: Any, args: Args) -> Bool[Array, ""]:
        """All that can change between two solves from one start at the same times."""
        return self._holds_args(ts, args) & self.holds_path(path)

    def holds_path(self, path: Inexact[Array, "*members times k"]) -> Bool[Array, "*members"]:
        """Inputs that are each in range may yet drive the state beyond any that was seen."""
        if self.inputs is None:
            return np.array(True)  # type: ignore[return-value]
        return ~(self.visited.distance(path) > self._farthest).any(axis=-1)

    def departures_of_path(self, ts: Any, path: Inexact[Array, "times k"]) -> list[str]:
        if is_traced((ts, path)) or self.holds_path(path):
            return []
        first = np.asarray(ts)[np.argmax(self.visited.distance(path) > self._farthest)]
        return [
            f"From t = {first:.6g}, the state lies beyond those that the training runs reached."
        ]

    def departures_of_start(
        self, start: Start, ts: Float[Array, " times"] | np.ndarray
    ) -> list[str]:
        found: list[str] = []
        if not isinstance(ts, np.ndarray):
            return found
        early, late, long, restarts = self._compare(ts)
        if early:
            found.append(describe_excess("ts[0]", float(ts[0]), *self.times))
        if late:
            found.append(describe_excess("ts[-1]", float(ts[-1]), *self.times))
        if long and not (early or late):
            found.append(
                f"ts spans {ts[-1] - ts[0]:.6g}, and no run more than {self.duration:.6g}."
            )
        if not is_traced(start.lost):
            found += (self.visited if restarts else self.initial).departures(start)
        return found

    @property
    def allowed_times(self) -> tuple[float, float]:
        """`times` with their round-off, or no limit if the model reads t only for its inputs."""
        if self._is_autonomous:
            return -np.inf, np.inf
        return self.times[0] - self._slack, self.times[1] + self._slack

    def __str__(self) -> str:
        times = f"t from {self.times[0]:.5g} to {self.times[1]:.5g}"
        times = "any t while the state is like the runs'" if self._is_autonomous else times
        inputs = [] if self.inputs is None else self.inputs.summary()
        return ", ".join([times, *self.args.summary(), *inputs])

    def _holds_args(self, ts: Any, args: Args) -> Bool[Array, "*members"]:
        inside = self.args.holds(args)
        return inside if self.inputs is None else inside & self.inputs.holds(ts, args)

    @property
    def _is_autonomous(self) -> bool:
        return self.inputs is not None and self.inputs.is_autonomous

    @functools.cached_property
    def _farthest(self) -> float:
        size = float(np.linalg.norm(self.visited.high - self.visited.low))
        return max(self.visited.reach, _BEYOND_VISITED * size)

    @functools.cached_property
    def _slack(self) -> float:
        return float(round_off(*self.times))

    def _compare(self, ts: Any) -> tuple[Any, Any, Any, Any]:
        """Whether the times start too early, end too late, last too long, and start part-way."""
        if self._is_autonomous:
            return np.False_, np.False_, np.False_, np.True_
        (first, last), slack = self.times, self._slack
        return (
            ts[0] < first - slack,
            ts[-1] > last + slack,
            ts[-1] - ts[0] > self.duration + 2 * slack,
            ts[0] > first + slack,
        )


@dataclasses.dataclass(frozen=True)
class Unrecorded:
    """Stands for the `Validity` that an older file lacks. Only the loss of y0 can be checked."""

    tol: float

    def holds(self, start: Start, ts: Any, args: Args) -> Bool[Array, "*members"]:
        return on_host(start.lost) <= self._allowed(start)

    def departures(self, start: Start, ts: Any, args: Args) -> list[str]:
        return [] if is_traced(start) else describe_loss(start, float(self._allowed(start)))

    def holds_path(self, path: Any) -> Bool[Array, ""]:
        return np.array(True)  # type: ignore[return-value]

    def departures_of_path(self, ts: Any, path: Any) -> list[str]:
        return []

    def _allowed(self, start: Start) -> Any:
        return _LOSS_OVER_TOL * self.tol * on_host(start.whole)
