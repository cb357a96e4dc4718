"""Faults that no reduced model can mend, found by running the full model beside the data."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, PyTree

from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.full_model import FullSolver, state_at
from jaxrom.automatic.task import Task
from jaxrom.basis.weights import HostWeights, to_host, weigh
from jaxrom.core.solution import spread
from jaxrom.validation.projected import ProjectedRun
from jaxrom.validation.scales import PerVariable

# How many runs are sampled, and at how many times two runs are compared.
_RUNS, _TIMES = 6, 50
# A gap that a halved step lowers below this part may be the solver's own error.
_CONVERGING, _HALVINGS = 0.7, 3


class Diagnosis(NamedTuple):
    cause: Literal["mismatch", "chaos"]
    evidence: str


@dataclasses.dataclass
class DataCheck:
    """Each test is left out if it would cost more operations than it is allowed."""

    task: Task
    data: TrainingData
    solver: FullSolver

    def before_search(self) -> Diagnosis | None:
        """Cheap tests only, unless they give a reason for doubt."""
        doubted = self._doubted_run()
        if doubted is None:
            return self.for_chaos()
        # Two solvers part on a chaotic run, even if they have the same equations.
        mismatch = self._mismatch(doubted)
        return (mismatch and self.after_gross_miss()) or mismatch

    def for_chaos(self) -> Diagnosis | None:
        return self._chaos(self.task.policy.quick_diagnosis)

    def after_gross_miss(self) -> Diagnosis | None:
        return self._chaos(self.task.policy.thorough_diagnosis)

    def _doubted_run(self) -> ProjectedRun | None:
        """The run with the worst gap over one saved interval, if such gaps could add up to tol."""
        policy, spent = self.task.policy, 0.0
        found: list[tuple[float, ProjectedRun]] = []
        runs = spread(self.data.runs, _RUNS)
        for run, part in zip(runs * 2, [0.5] * len(runs) + [0.1] * len(runs), strict=True):
            first = int(part * (len(run.full.ts) - 1))
            spent += self._cost(self.solver, run, [first, first + 1])
            if spent > (policy.quick_diagnosis if found else policy.thorough_diagnosis):
                break
            gaps = self._gaps_from_data(self.solver, run, [first, first + 1])
            found.append((gaps.max() * len(run.full.ts), run))
        worst, doubted = max(found, key=lambda pair: pair[0], default=(0.0, None))
        return doubted if worst > policy.tol else None

    def _mismatch(self, run: ProjectedRun) -> Diagnosis | None:
        """The function, run from the first snapshot, is off by more than tol at any step."""
        policy, choices, solver = self.task.policy, self.task.choices, self.solver
        times = self._affordable(run, 0, policy.thorough_diagnosis / 3)
        if len(times) < 2:
            return None
        # These may have made the data.
        if choices.dt is not None and choices.scheme is not None and solver.scheme is not None:
            fixed = FullSolver(solver.rhs, choices.scheme, choices.dt)
            if self._gaps_from_data(fixed, run, times).max() <= policy.tol:
                return None
        gaps = self._gaps_from_data(solver, run, times)
        for _ in range(_HALVINGS):
            if gaps.max() <= policy.tol:
                return None
            coarse, solver = gaps, solver._replace(dt=solver.dt / 2)
            if solver.scheme is not None:  # A model's own step has no error to take away.
                gaps = self._gaps_from_data(solver, run, times)
            if (
                max(_CONVERGING * coarse.max(), policy.tol)
                < gaps.max()
                < coarse.max() / _CONVERGING
            ):
                return Diagnosis(
                    "mismatch",
                    f"Run from the first snapshot of {self._name(run)} to t = "
                    f"{np.asarray(run.full.ts)[times[-1]]:.4g}, the function is off the data by "
                    f"{gaps.max():.2g} in {self.data.variables.names[gaps.argmax()]}",
                )
        return None

    def _chaos(self, allowed: float) -> Diagnosis | None:
        """Two runs from all but the same state part by more than tol.

        They start a quarter of the way in, since a flow that leaves an unstable state only once is
        sensitive to its start and yet can be followed.
        """
        policy, run = self.task.policy, self.data.held_out[0]
        times = self._affordable(run, len(run.full.ts) // 4, allowed / 2)
        if times[-1] < len(run.full.ts) - 1 and allowed < policy.thorough_diagnosis:
            return None
        start, later = (state_at(run.full, i) for i in (times[0], len(run.full.ts) // 2))
        precision = np.finfo(jax.tree.leaves(start)[0].dtype).eps
        size = max(policy.perturbation_share * policy.tol, 30 * precision)
        # The change lies among the data's own states, as a reduced model's errors do.
        moved = jax.tree.map(lambda y, z: (y + size * (z - y)).astype(y.dtype), start, later)
        if len(times) < 2 or size > policy.tol / 100:
            return None
        paths = (self._path(self.solver, run, times, y) for y in (start, moved))
        gaps = self._gaps(run, *paths)
        if not policy.tol < gaps.max() < np.inf:
            return None
        return Diagnosis(
            "chaos",
            f"In {self._name(run)}, a change of {size:.1g} at t = "
            f"{np.asarray(run.full.ts)[times[0]]:.4g} grows to an error of {gaps.max():.2g} in the "
            "full model itself",
        )

    def _gaps_from_data(
        self, solver: FullSolver, run: ProjectedRun, times: list[int]
    ) -> PerVariable:
        path = self._path(solver, run, times, state_at(run.full, times[0]))
        return self._gaps(run, path, (state_at(run.full, i) for i in times[1:]))

    def _path(
        self, solver: FullSolver, run: ProjectedRun, times: list[int], y: PyTree
    ) -> Iterator[PyTree | None]:
        """The states at these saved times but the first. It ends with None if the solve fails."""
        for start, end in itertools.pairwise(np.asarray(run.full.ts, float)[times]):
            if end > start:
                solution = solver.advance(y, start, end, run.full.args)
                y = state_at(solution, 1) if solution.status.item() == 0 else None
            yield y
            if y is None:
                return

    def _gaps(
        self, run: ProjectedRun, ones: Iterator[PyTree], others: Iterator[PyTree]
    ) -> PerVariable:
        """Each variable's root-mean-square gap, over its fluctuation. inf if a solve failed."""
        variables, layout, squares = self.data.variables, self.data.basis.layout, []
        for one, other in zip(ones, others, strict=False):
            if one is None or other is None:
                return np.full(len(variables.names), np.inf)
            gap: Inexact[np.ndarray, " n"] = np.subtract(layout.flatten(one), layout.flatten(other))
            gap = gap.astype(np.result_type(gap, float))
            with np.errstate(over="ignore", invalid="ignore"):
                squares.append(variables.sums((gap.conj() * weigh(self._weights, gap)).real))
        scales = np.where(run.judged, run.rms_fluctuations, np.inf)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                np.sqrt(abs(np.mean(squares, axis=0))) / scales, nan=np.inf, posinf=np.inf
            )

    def _affordable(self, run: ProjectedRun, first: int, allowed: float) -> list[int]:
        """Some saved times from `first` on, as far as that many operations reach."""
        times = spread(range(first, len(run.full.ts)), _TIMES)
        return [
            i for i in times if i == first or self._cost(self.solver, run, [first, i]) <= allowed
        ]

    def _cost(self, solver: FullSolver, run: ProjectedRun, ends: list[int]) -> float:
        start, end = np.asarray(run.full.ts, float)[ends]
        return solver.count_steps(end - start) * solver.rates_per_step * self.data.source.rate_cost

    def _name(self, run: ProjectedRun) -> str:
        number = next(i for i, each in enumerate(self.data.source.runs) if each is run.full)
        return f"trajectory {number}"

    @functools.cached_property
    def _weights(self) -> HostWeights:
        return to_host(self.data.basis.blocks[0].weights)
