"""Finding the richer model against which `estimate_error` compares."""

import dataclasses
import math
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.automatic.candidates import DRIFT, FITTED, Candidate, Planner
from jaxrom.automatic.estimate import Companion, Gauge, seen_squares
from jaxrom.automatic.evidence import Evidence
from jaxrom.automatic.patches import Patches
from jaxrom.automatic.scales import PerVariable
from jaxrom.automatic.search import Search
from jaxrom.automatic.targets import Path, Target
from jaxrom.automatic.training import train
from jaxrom.automatic.trials import Bench, Trial
from jaxrom.core.warnings import JaxromWarning
from jaxrom.integrate import RK4, solve

# The companion aims at this part of tol, and its basis at this part.
_SHARE, _BASIS_SHARE = 0.1, 0.06
# Its rank over the model's.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.0
# A sample for each local basis takes long to fit, so they gain no more modes than this.
_MORE_LOCAL_MODES = 12
_STEP_GROWTH, _MOST_REFINEMENTS = 1.3, 12
# The tail is at most this part of the modes, and holds at most this part of tol in training.
_TAIL_MODES, _TAIL_SHARE = 0.1, 0.2
# A gap is within a factor of two of the error only if the companion's is under this part of it.
_SHARP = 0.5
# The first few steps of training gain the most. With less time, it would not get past compiling.
_TRAINING_STEPS, _SECONDS_TO_TRAIN = 6, 5.0


def largest_rank(rank: int) -> int:
    """The most modes that the companion of a model of this rank may have."""
    return max(math.ceil(_MOST_GROWTH * rank), rank + 6)


class _WiderPatches(Patches):
    """Half as many, as each takes long to sample. With other borders, they also err otherwise."""

    @property
    def count(self) -> int:
        return max(super().count // 2, 2)


@dataclasses.dataclass
class CompanionSearch:
    """For `best`, the result of `search`. No model is begun that would end after `deadline`.

    `evidence` is the search's own, with more modes if the user fixed the rank. Unless there is a
    budget, the first model is built whatever the time.
    """

    search: Search
    best: Trial
    evidence: Evidence
    deadline: float

    def __post_init__(self) -> None:
        self._tol, self._started = self.search.tol, time.perf_counter()
        self._bench = Bench(self.evidence.targets, _SHARE * self._tol)

    def run(self) -> Companion:
        others = [x for x in self.search.tried.values() if self._is_richer(x)]
        found = [self._refined(min(others, key=lambda x: x.error).rom)] if others else []
        seconds = 0.0
        for number, candidate in enumerate(self._candidates()):
            is_first = number == 0 and self.search.budget is None
            if any(self._is_enough(x) or self._needs_training(x) for x in found):
                break
            if not is_first and time.perf_counter() + seconds > self.deadline:
                break
            started = time.perf_counter()
            found += self._attempt(candidate)
            seconds = time.perf_counter() - started
            if found and found[-1].error <= self.best.error:
                break
        if useful := [trial for trial in found if trial.error < max(1, self.best.error)]:
            trial = min(useful, key=lambda trial: trial.error)
            trial = self._trained(trial) if self._needs_training(trial) else trial
            return self._companion(trial, is_other=True)
        return self._companion(self._refined(self.best.rom), is_other=False)

    def _is_richer(self, trial: Trial) -> bool:
        """For a "no", a rougher one will do: its estimate errs on the high side."""
        own, slack = self.best.rom.space.rank, 1.5 if self.best.error <= self._tol else 2.5
        return trial.rom.space.rank >= 1.2 * own and trial.error <= slack * self.best.error

    def _is_enough(self, trial: Trial) -> bool:
        """A "no" should be quick, so any second model will do for it."""
        return trial.error <= 2 * _SHARE * self._tol or self.best.error > self._tol

    def _needs_training(self, trial: Trial) -> bool:
        """A trained model can beat a richer one that is not, and the gap is then the latter's."""
        return (
            self.search.is_trained(self.best)
            and not self._is_enough(trial)
            and _SHARP * self.best.held_out.max() < trial.held_out.max() < 1
            and trial.error > DRIFT * self.evidence.floors[trial.rom.basis.rank - 1]
        )

    def _trained(self, trial: Trial) -> Trial:
        seconds = self.deadline - time.perf_counter()
        if self.search.budget is not None and seconds < _SECONDS_TO_TRAIN:
            return trial
        self.search.show(f"for the error estimate: training K = {trial.rom.space.rank}")
        runs, seconds = self.evidence.split.fitted, max(seconds, _SECONDS_TO_TRAIN)
        rom = train(trial, runs, self.search.choices, seconds, _TRAINING_STEPS)
        if rom is None:
            return trial
        trained = self._bench.trial(rom, trial.scheme, trial.dt, on_all=True)
        return min(trial, trained, key=lambda x: x.error)

    def _candidates(self) -> list[Candidate]:
        rom, evidence = self.best.rom, self.evidence
        if evidence.floors.min() > self._tol:
            return []  # The error lies outside the span of the data, where no model sees it.
        if rom.space.flat_patches:
            local = next(x for x in self.search.tried if x.patches is not None)
            own = rom.space.rank
            rank = min(math.ceil(_LEAST_GROWTH * own), own + _MORE_LOCAL_MODES, evidence.basis.rank)
            return [local._replace(rank=rank, patches=_WiderPatches(evidence, evidence.basis.rank))]
        own = rom.basis.rank
        is_exact = rom.sample.exact and not self.search.is_trained(self.best)
        if own == evidence.basis.rank and is_exact:
            return []  # It would be the same model.
        wanted = max(evidence.rank_for(_BASIS_SHARE * self._tol), math.ceil(_LEAST_GROWTH * own))
        rank = min(max(wanted, own + 2), largest_rank(own), evidence.basis.rank)
        choices = self.search.choices._replace(projection=type(rom), rank=rank, rows=None, tau=None)
        planner = Planner(self.search.rhs, evidence.truncate(rank), choices, _SHARE * self._tol)
        # More modes would not make up for the closure that the model has in its fitted matrix.
        return [x.fitted if rom.sample.method == FITTED else x for x in planner.candidates()[:3]]

    def _attempt(self, candidate: Candidate) -> list[Trial]:
        self.search.show(f"for the error estimate: {candidate}")
        choices = self.search.choices._replace(rows=None, tau=None)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxromWarning)  # The first model gave them too.
                rom = candidate.build(self.search.rhs, self.evidence, choices)
        except (ValueError, TypeError):  # Another evaluator may do.
            return []
        return [self._refined(rom)]

    def _refined(self, rom: Any) -> Trial:
        """At a step that adds little error, and that is clear of the edge of stability."""
        scheme = RK4() if self.best.scheme.explicit else self.best.scheme
        times = [np.asarray(target.case.run.ts) for target in self.evidence.targets]
        span, saves = max(float(np.ptp(ts)) for ts in times), len(times[0]) - 1
        count, trials = span / self.best.dt, []
        for _ in range(_MOST_REFINEMENTS):
            count = math.ceil(_STEP_GROWTH * count)
            count += count % saves == 0  # As in `Bench`, so that all are one program.
            trials.append(self._bench.trial(rom, scheme, span / count, on_all=True))
            if len(trials) < 2:
                continue
            coarser, finer = trials[-2].error, trials[-1].error
            if coarser <= 1 and (finer <= self._bench.tol or finer > 0.9 * coarser):
                break
            if time.perf_counter() > self.deadline + 3:
                break
        return trials[-1]

    def _companion(self, trial: Trial, is_other: bool) -> Companion:
        targets, rom = self.evidence.targets, trial.rom
        rank = max(rom.basis.rank, self.best.rom.basis.rank)
        judged = np.any([target.judged for target in targets], axis=0)
        grams = targets[0].grams[judged, :rank, :rank]
        gauge = Gauge(
            grams=jnp.asarray(grams, rom.basis.blocks[0].modes.dtype),
            unseen=jnp.zeros(len(grams)),
            tail=self._tail(rank),
            seen_loss=jnp.asarray(self._seen_loss(rom, rank), float),
        )
        # A model that misses tol on a training run must never be thought to meet it.
        counted = [x for x in targets if x.held_out or self.best.error > self._tol]
        unseen = np.max([self._unseen(gauge, trial, x, judged) for x in counted], axis=0)
        return Companion(
            rom=rom,
            dt=trial.dt,
            scheme=trial.scheme,
            gauge=dataclasses.replace(gauge, unseen=jnp.asarray(unseen, float)),
            error=float(trial.held_out.max()),
            blind=not is_other and gauge.tail == rank,
            seconds=time.perf_counter() - self._started,
        )

    def _unseen(self, gauge: Gauge, trial: Trial, target: Target, judged: Any) -> PerVariable:
        """What the gauge misses of the model's error in this run."""
        a, z = _path(self.best, target), _path(trial, target)
        errors = target.errors(a)[judged]
        if not (np.isfinite(a).all() and np.isfinite(z).all()):
            return errors
        seen = np.asarray(seen_squares(gauge, a, z, np.zeros((), gauge.unseen.dtype)))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(np.fmax(errors**2 - seen, 0))

    def _tail(self, rank: int) -> int:
        """The first of the last few modes, if the data has little in them; otherwise `rank`."""
        if self.evidence.floors[:rank].min() > _TAIL_SHARE * self._tol:
            return rank
        return max(int((1 - _TAIL_MODES) * rank), self.evidence.rank_for(_TAIL_SHARE * self._tol))

    def _seen_loss(self, rom: Any, rank: int) -> float:
        """Of the initial states: what `rank` modes leave out, and then what the space does."""
        targets, own = self.evidence.targets, rom.basis.rank
        starts = np.array([target.coordinates[0, :rank] for target in targets])
        entered = starts[:, :own].astype(rom.basis.blocks[0].modes.dtype)
        if rom.within is not None:
            entered = np.asarray(jax.jit(jax.vmap(lambda z: rom.space.nearest(z)))(entered))
        moved = np.linalg.norm(starts - np.pad(entered, ((0, 0), (0, rank - own))), axis=1)
        return float(np.hypot([target.lost_at_start(rank) for target in targets], moved).max())


def _path(trial: Trial, target: Target) -> Path:
    full, basis = target.case.run, trial.rom.basis
    a0 = target.coordinates[0, : basis.rank].astype(basis.blocks[0].modes.dtype)
    options: Any = {"dt": trial.dt, "scheme": trial.scheme, "args": full.args, "throw": False}
    return np.asarray(solve(trial.rom, a0, full.ts, **options).ys)
