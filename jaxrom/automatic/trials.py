"""Runs of one reduced model at many steps and memory lengths, none of which compiles again."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrom.automatic.judge import Target
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.integrate import BDF2, RK4, solve
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.tuning.objective import with_tau

_FEWEST_STEPS, _MOST_STEPS = 8, 2**15
# A model that needs this many explicit steps for each saved time may be stiff.
_STIFF = 8
_TAU_FACTORS = 2.0 ** np.arange(-5, 3)


class Trial(NamedTuple):
    rom: Any
    scheme: AbstractScheme
    dt: float
    training_error: float
    held_out_error: float
    cost: float  # In evaluations of the rate.

    @property
    def error(self) -> float:
        return max(self.training_error, self.held_out_error)


class Bench(NamedTuple):
    training: list[Target]
    held_out: list[Target]
    goal: float

    def best(self, trials: list[Trial]) -> Trial:
        """The cheapest that meets the goal, or else the most accurate."""
        good = [trial for trial in trials if trial.error <= self.goal]
        return min(good, key=lambda t: t.cost) if good else min(trials, key=lambda t: t.error)

    def trial(self, rom: Any, scheme: AbstractScheme, dt: float) -> Trial:
        errors, rank = [], rom.basis.rank
        for target in self.training + self.held_out:
            full, a0 = target.case.run, target.coordinates[0, :rank]
            run = _solve(rom, scheme, a0, full.ts, jnp.asarray(dt, float), full.args)
            errors.append(target.error(np.asarray(run.ys)))
            if errors[-1] == np.inf:
                return Trial(rom, scheme, dt, np.inf, np.inf, np.inf)
        # Each Newton iteration takes a tangent for each mode, which are cheaper in a batch.
        iterations = run.stats.get("iterations", 0)
        cost = run.stats["steps"] * scheme.rates_per_step + iterations * (1 + rank / 2)
        count = len(self.training)
        return Trial(rom, scheme, dt, max(errors[:count]), max(errors[count:]), float(cost))

    def search(self, rom: Any, scheme: AbstractScheme | None, dt: float | None) -> Trial:
        """The best scheme and step, of those that are not given."""
        first = scheme or (BDF2() if rom.least_squares else RK4())
        found = self._search_step(rom, first, dt)
        ts = self.training[0].case.run.ts
        stiff = found.error == np.inf or found.dt * _STIFF * len(ts) < ts[-1] - ts[0]
        if scheme is None and first.explicit and stiff:
            return self.best([found, self._search_step(rom, BDF2(), dt)])
        return found

    def search_tau(self, start: Trial, rule: float, fixed_dt: bool) -> Any:
        """The model whose τ, a multiple of the rule, does best on the training runs."""
        dt = start.dt if fixed_dt else start.dt / 2  # A larger τ needs a smaller step.
        models = [with_tau(start.rom, jnp.asarray(rule * f, float)) for f in _TAU_FACTORS]
        trials = [self.trial(rom, start.scheme, dt) for rom in models]
        return min([start, *trials], key=lambda trial: trial.training_error).rom

    def _search_step(self, rom: Any, scheme: AbstractScheme, dt: float | None) -> Trial:
        trials: list[Trial] = []
        for step in self._steps(scheme) if dt is None else [dt]:
            trials.append(self.trial(rom, scheme, step))
            errors = [trial.error for trial in trials[-3:]]
            settled = len(errors) == 3 and max(errors) < min(1.03 * min(errors), np.inf)
            if errors[-1] <= self.goal or settled:
                break
        # At the edge of stability, a parameter that was not tried could blow up.
        if len(trials) > 1 and trials[-1].error <= self.goal and trials[-2].error > 1:
            return self.best(
                [self.trial(rom, scheme, trials[-1].dt / 1.25)] if dt is None else trials
            )
        return self.best(trials[::-1])

    def _steps(self, scheme: AbstractScheme) -> Iterator[float]:
        ts = self.training[0].case.run.ts
        most = _MOST_STEPS if scheme.explicit else _MOST_STEPS // 8
        count = _FEWEST_STEPS
        while count <= max(most, 4 * len(ts)):
            yield float(ts[-1] - ts[0]) / count
            count = math.ceil(1.3 * count)


@functools.partial(tuned_jit, workload=lambda rom, *_: Workload(rom.entries))
def _solve(rom: Any, scheme: AbstractScheme, a0: Any, ts: Any, dt: Any, args: Args) -> Solution:
    """With a traced step, one program serves whether or not steps meet the saved times."""
    return solve(rom, a0, ts, dt=dt, scheme=scheme, args=args, throw=False)
