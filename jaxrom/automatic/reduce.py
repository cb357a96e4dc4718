"""`reduce`: from a right-hand side and data to a validated, fast model."""

import contextlib
import dataclasses
import numbers
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrom.automatic.baseline import time_full_model
from jaxrom.automatic.judge import Target, split
from jaxrom.automatic.result import Cause, Reduction
from jaxrom.automatic.trials import Bench, Trial
from jaxrom.basis import Basis, pod
from jaxrom.core.inputs import positive_integer
from jaxrom.core.solution import Data, Solution, as_runs
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.core.warnings import RankWarning, SamplingWarning, ToleranceWarning, warn
from jaxrom.hyper.hyperreduce import hyperreduce
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.solve import Scheme, solve
from jaxrom.projection import APG, AbstractReducedModel, Galerkin
from jaxrom.projection.witness import Witness
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.timing import timed
from jaxrom.tuning.rules import estimate_tau

_LARGEST_RANK = 160
# The search aims this far below tol, as a new parameter may do worse than those judged.
_MARGIN = 0.8
# The parts of tol that the basis and the sample may miss, and the factor on both at each level. The
# last level is for stiff problems, whose rates magnify the basis's error.
_BASIS_SHARE, _SAMPLE_SHARE, _LEVELS = 0.6, 0.3, (1, 0.4, 0.1, 0.005)
# Models in order of cost. APG costs over twice Galerkin, which is more than a level does.
_LADDER = ((Galerkin, 0), (Galerkin, 1), (Galerkin, 2), (APG, 1), (Galerkin, 3), (APG, 3))


def reduce(
    rhs: RightHandSide,
    data: Data,
    tol: float = 1e-2,
    *,
    weights: Any = None,
    cells: Any = None,
    projection: type | None = None,
    rank: int | None = None,
    rows: Any = None,
    tau: Any = None,
    dt: float | None = None,
    scheme: AbstractScheme | None = None,
    full_dt: float | None = None,
    full_scheme: Scheme | None = None,
    progress: bool = True,
) -> Reduction:
    """A cheap hyper-reduced model whose fluctuation error ‖ũ − u‖ / ‖u − ū‖ is at most `tol`.

    Models are tried in order of cost, and judged on data that they were not fitted to: a fifth of
    the trajectories, or of the times if there is one trajectory. If none meets `tol`, there is a
    warning, and the result holds the most accurate with `.ok` false and the `.cause`.

    Args:
        rhs: The full model.
        data: Full solutions, each with its own `args`. Give at least three if you can.
        tol: The fluctuation error allowed.
        weights: The inner product's weights: see `pod`.
        cells: Each entry's cell: see `hyperreduce`.
        projection: Fixes the kind of model: `Galerkin`, `APG` or `LSPG`.
        rank: Fixes K.
        rows: Fixes the sampled rows, as indices into the flattened state.
        tau: Fixes τ, and so makes the model APG.
        dt: Fixes the reduced model's step.
        scheme: Fixes its scheme, which is otherwise `RK4()`, or `BDF2()` if it is stiff.
        full_dt: The full model's step, for the speed-up. The default is that of the data if
            `solve` made it, and otherwise the stable step of SSP-RK3.
        full_scheme: The full model's scheme, likewise.
        progress: Show a progress bar.
    """
    started = time.perf_counter()
    projection = _read_choices(tol, projection, tau, scheme)
    dt, full_dt = (None if step is None else float(read_step(step)) for step in (dt, full_dt))
    rank = None if rank is None else positive_integer(rank, "rank")
    parts = split(as_runs(data))
    first = parts.fitted[0]
    jax.eval_shape(lambda: evaluate(rhs, first.ts[0], index_leaves(first.ys, 0), first.args))

    with progress_bar("reducing", progress) as show, _judging_for_itself():
        show(0.0, "POD")
        basis = pod(parts.fitted, rank or _LARGEST_RANK, center=True, weights=weights)
        training, held_out = ([Target.of(c, basis) for c in x] for x in parts[1:3])
        bench = Bench(training, held_out, _MARGIN * tol)
        floors = np.max([target.projection_errors for target in training + held_out], axis=0)
        builder = _Builder(rhs, parts.fitted, basis, bench, cells, rows, tau, dt, scheme)
        plan = _plan(floors, tol, projection, rank and basis.rank, rows)
        trials = []
        for number, (kind, modes, mismatch) in enumerate(plan):
            show((number + 1) / (len(plan) + 2), f"{kind.__name__}, K = {modes}")
            trials.append(builder.attempt(kind, modes, mismatch))
            # With a basis that cannot meet tol, coming near what it allows is all there is to do.
            if trials[-1].error <= (tol if floors[-1] < tol else 1.5 * floors[-1]):
                break
        best = min(trials, key=lambda trial: trial.error)
        show(len(plan) / (len(plan) + 1), "timing")
        cause = None if best.error <= tol else _cause(best, bench, floors, tol, dt)
        run = parts.held_out[0].run
        online, (full, baseline) = _time(best, run), time_full_model(rhs, run, full_dt, full_scheme)
        show(1.0, f"error {best.held_out_error:.2g}")
    result = Reduction(
        *(best.rom, best.dt, best.scheme, float(tol), best.held_out_error, best.training_error),
        *(parts.description, cause, online, full, baseline, time.perf_counter() - started),
    )
    if not result.ok:
        warn(
            f"{result.verdict} The best model found has an error of {best.error:.2g}.",
            ToleranceWarning,
        )
    return result


def _read_choices(tol: Any, projection: Any, tau: Any, scheme: Any) -> type | None:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol must be a fraction between 0 and 1, such as 1e-2, not {tol!r}.")
    is_kind = isinstance(projection, type) and issubclass(projection, AbstractReducedModel)
    if projection is not None and not is_kind:
        raise ValueError(
            "projection must be one of Galerkin, APG, LSPG or your own kind, with no brackets, "
            f"not {projection!r:.60}."
        )
    if tau is not None and projection is not None and not projection.has_tau():
        raise ValueError(f"tau is APG's memory length, and {projection.__name__} has none.")
    if scheme is not None and not isinstance(scheme, AbstractScheme):
        raise TypeError(f"scheme must be one of jaxrom's, such as RK4(), not {scheme!r:.60}.")
    return projection if tau is None else projection or APG


@contextlib.contextmanager
def _judging_for_itself() -> Iterator[None]:
    """Drop the warnings about ranks and fits that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        warnings.simplefilter("ignore", SamplingWarning)
        yield


def _plan(
    floors: np.ndarray, tol: float, projection: type | None, rank: int | None, rows: Any
) -> list[tuple[type, int, float]]:
    """Each model's kind, rank and sampling tolerance. `floors` are the projection errors."""
    ranks: list[int] = []
    most = len(floors) if rows is None else min(len(floors), np.size(rows))
    for level, factor in enumerate(_LEVELS):
        # A basis that has levelled off gains nothing from more modes.
        allowed = max(_BASIS_SHARE * tol * factor, floors[-1] * (1 + 0.2 / 2**level))
        least = max(1 + int(np.sum(floors > allowed)), int(1.2 * ranks[-1]) + 1 if ranks else 1)
        ranks.append(rank or min(least, most))
    ladder = (
        _LADDER if projection is None else [(projection, level) for level in range(len(_LEVELS))]
    )
    plan = [
        (kind, ranks[level], _SAMPLE_SHARE * tol * _LEVELS[level if rows is None else 0])
        for kind, level in ladder
    ]
    return list(dict.fromkeys(plan))


@dataclasses.dataclass
class _Builder:
    rhs: RightHandSide
    runs: list[Solution]
    basis: Basis
    bench: Bench
    cells: Any
    rows: Any
    tau: Any
    dt: float | None
    scheme: AbstractScheme | None

    def attempt(self, kind: type[AbstractReducedModel], rank: int, mismatch: float) -> Trial:
        basis = self.basis.truncate(rank)
        rule, settings = None, {}
        if kind.has_tau():
            rule = estimate_tau(self.rhs, basis, self.runs) if self.tau is None else None
            settings = {"tau": self.tau if rule is None else rule / 4}
        rom = kind.suited_to(self.rhs, basis, Witness.of(self.runs), **settings)
        fast = hyperreduce(rom, self.runs, cells=self.cells, rows=self.rows, tol=mismatch)
        found = self.bench.search(fast, self.scheme, self.dt)
        if rule is None or found.error <= self.bench.goal:
            return found
        tuned = self.bench.search_tau(found, rule, fixed_dt=self.dt is not None)
        return self.bench.best([found, self.bench.search(tuned, found.scheme, self.dt)])


def _cause(best: Trial, bench: Bench, floors: np.ndarray, tol: float, dt: float | None) -> Cause:
    if floors[best.rom.basis.rank - 1] > tol:
        return "basis"
    if dt is not None and bench.search(best.rom, best.scheme, None).error <= tol:
        return "step"
    parent = bench.search(best.rom.with_sample(None), best.scheme, None)
    return "sampling" if parent.error <= tol else "closure"


def _time(trial: Trial, run: Solution) -> float:
    a0 = trial.rom.basis.encode(index_leaves(run.ys, 0))
    options: Any = {"dt": trial.dt, "scheme": trial.scheme, "args": run.args, "throw": False}
    return min(timed(lambda: solve(trial.rom, a0, run.ts, **options))[1].run for _ in range(4))
