"""Runs of one reduced model at many steps and memory lengths, none of which compiles again."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrom.automatic.baseline import explicit_step
from jaxrom.automatic.scales import PerVariable
from jaxrom.automatic.targets import Target
from jaxrom.core.solution import Solution, spread
from jaxrom.integrate import BDF2, RK4, AbstractScheme, Rosenbrock, solve
from jaxrom.runtime.timing import timed
from jaxrom.tuning.objective import with_tau

_FEWEST_STEPS, _MOST_STEPS, _GROWTH = 8, 2**15, 1.3
# A new parameter may do worse than those judged.
_MARGIN = 0.8
_TAU_FACTORS = 2.0 ** np.arange(-3, 5)
# Steps are searched on about this many runs, and the one that is found is tried on them all.
_RUNS_SEARCHED = 5
# An explicit scheme that is unstable at fewer steps than this may be beaten by a stiff one.
_STIFF_STEPS = 200
# A projection is seldom stiffer than its full model. One that blows up with this many times the
# full model's explicit steps is unstable in itself, and no step or scheme will mend it.
_HOPELESS = 2
# A step that is too long fails at once. Runs that fail late are dear, and this limits their total.
_SECONDS_OF_BLOW_UPS = 20.0
_SECONDS_TO_TIME = 0.3
# A solve this short is mostly overhead, so a faster model would gain little.
FAST_ENOUGH = 8e-4


class Trial(NamedTuple):
    """A model with its scheme and step, and each variable's error in its worst run."""

    rom: Any
    scheme: AbstractScheme
    dt: float
    training: PerVariable
    held_out: PerVariable
    seconds: float

    @property
    def error(self) -> float:
        return float(max(self.training.max(), self.held_out.max()))


@dataclasses.dataclass
class Bench:
    """Tries models on the targets, aiming at `goal`, a little below `tol`.

    No search for a step goes past `deadline`.
    """

    targets: list[Target]
    tol: float
    deadline: float = math.inf

    def __post_init__(self) -> None:
        self.goal = _MARGIN * self.tol
        indices = range(len(self.targets))
        self._searched = set(spread(indices, _RUNS_SEARCHED))
        self._span = max(float(np.ptp(np.asarray(x.case.run.ts))) for x in self.targets)
        self._saves = len(self.targets[0].case.run.ts) - 1
        steps = [explicit_step(target.case.run) for target in self.targets]
        self._hopeless = _HOPELESS * max(self._span / dt if dt else math.inf for dt in steps)

    def best(self, trials: list[Trial]) -> Trial:
        """The fastest that meets the goal, or else tol, or else the most accurate."""
        for limit in (self.goal, self.tol):
            if good := [trial for trial in trials if trial.error <= limit]:
                return min(good, key=lambda trial: trial.seconds)
        return min(trials, key=lambda trial: trial.error)

    def search(
        self, rom: Any, scheme: AbstractScheme | None, dt: float | None, to_beat: float = math.inf
    ) -> Trial:
        """The best scheme and step, of those that are not given, as judged on every run.

        It gives up on steps that take over `to_beat` seconds.
        """
        if scheme is not None or rom.least_squares:
            return self._search_step(rom, scheme or BDF2(), dt, to_beat)[0]
        found, unstable = self._search_step(rom, RK4(), dt, to_beat)
        # A model that is stable and misses tol would miss it with any scheme.
        if found.error <= 1 and (unstable < _STIFF_STEPS or found.error > self.tol):
            return found
        # A step that was given may just be too long, which a stiff scheme can mend.
        if dt is None and found.error > 1 and self._hopeless <= _MOST_STEPS:
            return found
        # A Jacobian that is seldom formed is cheapest, and Newton's method is the most robust.
        for stiff in (Rosenbrock(refresh=8), Rosenbrock(), BDF2()):
            to_beat = min(to_beat, found.seconds) if found.error <= self.tol else to_beat
            if time.perf_counter() > self.deadline:
                break
            other, unstable = self._search_step(rom, stiff, dt, to_beat)
            found = self.best([found, other])
            # If one stiff scheme is not held back by stability, no other will do better.
            steps = self._span / other.dt
            if found.error <= 1 and (steps > 2 * unstable or stiff == Rosenbrock()):
                break
        return found

    def search_tau(self, start: Trial, fixed_dt: bool) -> Any:
        """The model whose τ, a multiple of the one given, does best on the training runs."""
        dt = start.dt if fixed_dt else start.dt / 2  # A larger τ needs a smaller step.
        models = [with_tau(start.rom, factor * start.rom.tau) for factor in _TAU_FACTORS]
        trials = [self.trial(rom, start.scheme, dt) for rom in models]
        return min([start, *trials], key=lambda trial: trial.training.max()).rom

    def trial(self, rom: Any, scheme: AbstractScheme, dt: float, on_all: bool = False) -> Trial:
        """A run that is worse than all those that are searched on joins them."""
        worst = np.zeros((2, len(self.targets[0].judged)))
        rest = sorted(set(range(len(self.targets))) - self._searched) if on_all else []
        seconds = []
        for index in [*sorted(self._searched), *rest]:
            target = self.targets[index]
            run, timing = timed(lambda target=target: _solve(rom, scheme, dt, target))  # type: ignore[misc]
            errors, kind = target.errors(np.asarray(run.ys)), int(target.held_out)
            if errors.max() > worst.max():
                self._searched.add(index)
            worst[kind] = np.maximum(worst[kind], errors)
            seconds.append(timing.run)
            if errors.max() == np.inf:
                return Trial(rom, scheme, dt, errors, errors, timing.run)
        return Trial(rom, scheme, dt, *worst, min(seconds))  # type: ignore[call-arg]

    def seconds_of(self, trial: Trial) -> float:
        """BLAS's threads spin for a while after each error is found, and slow the next solve."""
        work = functools.partial(_solve, trial.rom, trial.scheme, trial.dt, self.targets[-1])
        seconds, end = [], time.perf_counter() + _SECONDS_TO_TIME
        while time.perf_counter() < end:
            seconds.append(timed(work)[1].run)
        return min(seconds)

    def _search_step(
        self, rom: Any, scheme: AbstractScheme, dt: float | None, to_beat: float
    ) -> tuple[Trial, int]:
        """The best trial, and the most steps at which the model was unstable."""
        if dt is not None:
            return self._timed_well(self.trial(rom, scheme, dt, on_all=True)), 0
        trials: list[Trial] = []
        unstable, margin = 0, 0.0
        for count in self._counts(scheme):
            trials.append(trial := self.trial(rom, scheme, self._span / count))
            unstable = count if trial.error > 1 else unstable
            # At the edge of stability, a parameter that was not tried could blow up.
            margin = 1.25 * count if len(trials) > 1 and trials[-2].error > 1 else margin
            if trial.error <= self.goal and count >= margin:
                trials[-1] = self.trial(rom, scheme, trial.dt, on_all=True)
                if trials[-1].error <= self.goal:
                    return self._timed_well(trials[-1]), unstable
            errors = [trial.error for trial in trials[-3:]]
            settled = len(errors) == 3 and max(errors) < min(1.03 * min(errors), np.inf)
            # One timing can be far off, and that of a run that blew up says nothing.
            slow = all(x.error <= 1 and x.seconds > 1.5 * to_beat for x in trials[-2:])
            wasted = sum(x.seconds for x in trials if x.error > 1)
            hopeless = unstable >= self._hopeless or wasted > _SECONDS_OF_BLOW_UPS
            if settled or slow or hopeless or time.perf_counter() > self.deadline:
                break
        least = min(trial.error for trial in trials)
        cheapest = next(trial for trial in trials if trial.error <= 1.02 * least)
        step = cheapest.dt if least < np.inf else trials[-1].dt
        return self._timed_well(self.trial(rom, scheme, step, on_all=True)), unstable

    def _timed_well(self, trial: Trial) -> Trial:
        return trial if trial.error > self.tol else trial._replace(seconds=self.seconds_of(trial))

    def _counts(self, scheme: AbstractScheme) -> Iterator[int]:
        most = max(_MOST_STEPS if scheme.explicit else _MOST_STEPS // 4, 4 * self._saves)
        count = _FEWEST_STEPS
        while count <= most:
            # Steps that meet every saved time make another program, with no interpolation.
            yield count + (count % self._saves == 0)
            count = math.ceil(_GROWTH * count)


def _solve(rom: Any, scheme: AbstractScheme, dt: float, target: Target) -> Solution:
    full, basis = target.case.run, rom.basis
    a0 = target.coordinates[0, : basis.rank].astype(basis.blocks[0].modes.dtype)
    return solve(rom, a0, full.ts, dt=dt, scheme=scheme, args=full.args, throw=False)
