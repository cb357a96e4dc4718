"""The search for a model's scheme and step. Runs at other steps do not compile again."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.automatic.cost import rate_cost, step_cost
from jaxrom.automatic.full_model import explicit_step
from jaxrom.automatic.knots import Knots
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.trial import Trial, best_trial
from jaxrom.core.solution import Solution, spread
from jaxrom.integrate import BDF2, RK4, AbstractScheme, CrankNicolson, Rosenbrock
from jaxrom.integrate.mass import has_singular_mass
from jaxrom.integrate.solve import trial_solve
from jaxrom.runtime.compile import tuned_jit
from jaxrom.validation.outputs import Reference
from jaxrom.validation.projected import Path

# An error within this factor of another is no worse.
_AS_GOOD = 1.03
# A Jacobian that is the same at so many times does not depend on the inputs.
_TIMES = 32


def reduced_run(rom: Any, scheme: AbstractScheme, dt: float, run: Reference) -> Solution:
    a0, full = run.initial_coordinates(rom.basis), run.full
    return trial_solve(rom, a0, full.ts, dt=dt, scheme=scheme, args=full.args)


def path_of(trial: Trial, run: Reference) -> Path:
    return np.asarray(reduced_run(trial.rom, trial.scheme, trial.dt, run).ys)


@dataclasses.dataclass
class StepSearch:
    """For one model, aiming at the policy's goal. It gives up on steps that cost over `to_beat`."""

    rom: Any
    runs: Sequence[Reference]
    policy: Policy
    to_beat: float = math.inf

    def __post_init__(self) -> None:
        self._searched = set(spread(range(len(self.runs)), self.policy.runs_searched))
        self.span = max(float(np.ptp(np.asarray(run.full.ts))) for run in self.runs)
        self._saves = len(self.runs[0].full.ts) - 1
        steps = [explicit_step(run.full) for run in self.runs]
        full_count = max(self.span / dt if dt else math.inf for dt in steps)
        self._hopeless = self.policy.hopeless_steps * full_count
        self._blow_up_cost = 0.0
        self._knots = Knots([run.full for run in self.runs])
        # With signals, each step must follow from the state alone.
        self._implicit = CrankNicolson() if self._knots.exist else BDF2()

    def best(self, scheme: AbstractScheme | None, dt: float | None) -> Trial:
        """The best scheme and step, of those that are not given, as judged on every run."""
        own = self.rom.stepping
        if own is None or scheme is not None or dt is not None:
            return self._best_scheme(scheme, dt)
        found = [] if own.compulsory else [self._best_scheme(None, None)]
        return best_trial([*found, self.trial(own.scheme, own.dt)], self.policy.goal)

    def _best_scheme(self, scheme: AbstractScheme | None, dt: float | None) -> Trial:
        policy = self.policy
        if scheme is not None or self.rom.least_squares:
            return self._best_step(scheme or self._implicit, dt, self.to_beat)[0]
        found, unstable = Trial.failed(), -math.inf
        if not self._has_constraints:
            found, unstable = self._best_step(RK4(), dt, self.to_beat)
        if found.is_stable:
            stiff_steps = (
                policy.stiff_steps_with_signals if self._knots.exist else policy.stiff_steps
            )
            # A model that is stable and misses tol would miss it with any scheme.
            is_stiff = unstable >= stiff_steps and found.cost > policy.fast_enough
            if not is_stiff or found.error > policy.tol:
                return found
        elif dt is None and unstable >= self._hopeless:
            return found
        for stiff in self._stiff_schemes():
            to_beat = min(self.to_beat, found.cost if found.error <= policy.tol else math.inf)
            if self._step_cost(stiff) * policy.fewest_steps > to_beat:
                break
            other, unstable = self._best_step(stiff, dt, to_beat)
            found = best_trial([found, other], policy.tol)
            # If one stiff scheme is not held back by stability, no other will do better.
            if found.is_stable and (self.span / other.dt > 2 * unstable or stiff == Rosenbrock()):
                break
        return found

    @property
    def _has_constraints(self) -> bool:
        rom, args = self.rom, self.runs[0].full.args
        return rom.has_mass and has_singular_mass(rom, rom.state_shapes[0], args)

    def _stiff_schemes(self) -> list[AbstractScheme]:
        """A Jacobian that is seldom formed is cheapest, and Newton's method is the most robust."""
        if self._has_constraints:  # They hold only as well as the Jacobian is recent.
            return [Rosenbrock(), self._implicit]
        if not self._knots.exist:
            # One costs K rates, so renewing it every 2K steps adds an eighth to a step.
            refreshes = dict.fromkeys([max(2 * self.rom.space.rank, 8), 8, 1])
            return [*(Rosenbrock(refresh=each) for each in refreshes), self._implicit]
        run = self.runs[0]
        ts = np.array(spread(np.asarray(run.full.ts).tolist(), _TIMES))
        a = run.initial_coordinates(self.rom.basis)
        slopes = np.asarray(_slopes_at_origin(self.rom, ts, a, run.full.args))
        is_fixed = (
            np.ptp(abs(slopes), axis=0).max() <= 100 * np.finfo(a.dtype).eps * abs(slopes).max()
        )
        return [*[Rosenbrock(at_origin=True)] * bool(is_fixed), Rosenbrock(), self._implicit]

    def trial(self, scheme: AbstractScheme, dt: float, on_all: bool = True) -> Trial:
        """A run that is worse than all those that are searched on joins them."""
        worst = np.zeros((2, len(self.runs[0].judged)))
        rest = sorted(set(range(len(self.runs))) - self._searched) if on_all else []
        for index in [*sorted(self._searched), *rest]:
            run = self.runs[index]
            reduced = reduced_run(self.rom, scheme, dt, run)
            errors, kind = run.errors(np.asarray(reduced.ys)), int(run.held_out)
            if errors.max() > worst.max():
                self._searched.add(index)
            worst[kind] = np.maximum(worst[kind], errors)
            if errors.max() > 1:
                self._blow_up_cost += int(reduced.stats["steps"]) * self._step_cost(scheme)
            if errors.max() == np.inf:
                worst[:] = np.inf
                break
        cost = self._step_cost(scheme) * self.span / dt
        return Trial(worst[0], worst[1], cost, self.rom, scheme, dt)

    def step_for(self, count: int) -> float:
        """Steps that meet every saved time would be another program, with no interpolation."""
        if self._knots.exist:
            return self._knots.step_near(self.span / count)
        return self.span / (count + (count % self._saves == 0))

    def _best_step(
        self, scheme: AbstractScheme, dt: float | None, to_beat: float
    ) -> tuple[Trial, float]:
        """The best trial, and the most steps at which the model was unstable."""
        if dt is not None:
            return self.trial(scheme, dt), 0
        policy, unstable, fewest = self.policy, 0, 0.0
        trials: list[Trial] = []
        self._blow_up_cost = 0.0
        for count in self._counts(scheme):
            if trials and count * self._step_cost(scheme) > to_beat:
                break
            trials.append(trial := self.trial(scheme, self.step_for(count), on_all=False))
            unstable = unstable if trial.is_stable else count
            if len(trials) == 1 or not trials[-2].is_stable:
                for_nothing = min(
                    policy.wide_margin * count, policy.negligible / self._step_cost(scheme)
                )
                fewest = max(policy.stability_margin * count * (len(trials) > 1), for_nothing)
            if trial.error <= policy.goal and count >= fewest:
                trials[-1] = self.trial(scheme, trial.dt)
                if trials[-1].error <= policy.goal:
                    return self._trimmed(trials[-1], fewest, policy.goal), unstable
            errors = [each.error for each in trials[-3:]]
            has_settled = len(errors) == 3 and max(errors) < min(_AS_GOOD * min(errors), np.inf)
            if has_settled and not trial.is_stable:
                return self.trial(scheme, trial.dt), math.inf  # It has converged, far off the data.
            if (
                (has_settled and count >= fewest)
                or unstable >= self._hopeless
                or self._blow_up_cost > policy.blow_up_cost
            ):
                break
        least = min(trial.error for trial in trials)
        good = [trial for trial in trials if trial.error <= _AS_GOOD * least]
        cheapest = next((x for x in good if self.span / x.dt >= fewest), good[-1])
        found = self.trial(scheme, cheapest.dt if least <= 1 else trials[-1].dt)
        if found.error <= policy.tol:
            found = self._trimmed(found, fewest, min(_AS_GOOD * found.error, policy.tol))
        return found, unstable

    def _trimmed(self, found: Trial, fewest: float, allowed: float) -> Trial:
        """With half of the last growth in its steps taken back, where the time would show."""
        policy = self.policy
        count = math.ceil(self.span / found.dt / math.sqrt(policy.step_growth))
        if found.cost <= policy.fast_enough or count < max(fewest, policy.fewest_steps):
            return found
        return best_trial([found, self.trial(found.scheme, self.step_for(count))], allowed)

    def _counts(self, scheme: AbstractScheme) -> Iterator[int]:
        most = max(self.policy.most_steps // (1 if scheme.explicit else 4), 4 * self._saves)
        count, latest = self.policy.fewest_steps, math.inf
        while count <= most:
            if (dt := self.step_for(count)) < latest:
                yield count
            latest = dt
            count = math.ceil(self.policy.step_growth * count)

    def _step_cost(self, scheme: AbstractScheme) -> float:
        return step_cost(scheme, self._rate_cost, self.rom.space.rank)

    @functools.cached_property
    def _rate_cost(self) -> float:
        run = self.runs[0]
        return rate_cost(self.rom, run.initial_coordinates(self.rom.basis), run.full.args)


@tuned_jit
def _slopes_at_origin(rom: Any, ts: Any, like: Any, args: Any) -> Any:
    """J v for one v, at each time."""
    origin, v = jnp.zeros_like(like), jnp.linspace(1, 2, len(like)).astype(like.dtype)
    return jax.lax.map(lambda t: jax.jvp(lambda a: rom(t, a, args), (origin,), (v,))[1], ts)
