"""All that `reduce` learns from the data before it builds a model."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxrom.automatic.budget import Budget
from jaxrom.automatic.constraints import algebraic_entries, separate_modes
from jaxrom.automatic.cost import rate_cost
from jaxrom.automatic.full_model import state_at
from jaxrom.automatic.mapped_pod import mapped_pod
from jaxrom.automatic.outputs import FullOutputs
from jaxrom.automatic.second_order import Pairs, find_pairs, shared_basis
from jaxrom.automatic.split import Portion, hold_out, some_times, thinned
from jaxrom.automatic.task import Task
from jaxrom.basis import Basis, pod
from jaxrom.basis.blockwise import SnapshotMatrix, leading_modes
from jaxrom.basis.encoding import EncodedSolution, NestedBases
from jaxrom.basis.stream import READ_WHOLE
from jaxrom.basis.weights import read_weights
from jaxrom.core.chunks import lies_in_files
from jaxrom.core.signal import has_signals
from jaxrom.core.solution import Solution, with_inputs_alike
from jaxrom.core.trees import index_leaves
from jaxrom.core.variables import Variables
from jaxrom.dynamics.dae import split_mass
from jaxrom.integrate.model import as_model
from jaxrom.runtime.deadline import check_deadline
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.threads import map_in_parallel
from jaxrom.validation.outputs import OutputRun, Reference
from jaxrom.validation.projected import Mask, ProjectedRun, RunProjector
from jaxrom.validation.scales import Scales, balancing_weights

# The Gram matrices of a POD of more snapshots would take gigabytes.
_MOST_MAPPED_SNAPSHOTS = 4000


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingData:
    """One large POD basis, and every run in its coordinates. Each model takes its leading modes.

    Attributes:
        judged_on: What is held out, in words.
    """

    basis: Basis
    runs: list[ProjectedRun]
    judged_on: str
    source: "FullRuns"

    @property
    def variables(self) -> Variables:
        return self.source.variables

    @property
    def held_out(self) -> list[ProjectedRun]:
        return [run for run in self.runs if run.held_out]

    @functools.cached_property
    def fitted(self) -> list[Solution]:
        """The runs that a model may be fitted to, at some of their times if they are long."""
        policy, own = self.source.task.policy, self._fitted_portions
        most = max(policy.fitted_snapshots // len(own), policy.held_out_every)
        if all(len(some_times(run, most + 1, times)) <= most for run, times in own):
            return self.fitted_at_all_times
        return [thinned(run, most, times) for run, times in own]

    @functools.cached_property
    def fitted_at_all_times(self) -> list[Solution]:
        return [thinned(run, len(run.ts), times) for run, times in self._fitted_portions]

    @functools.cached_property
    def _fitted_portions(self) -> list[tuple[Solution, Any]]:
        """A run in files takes its coordinates along, so that no candidate reads it again."""
        bases, portions = NestedBases(self.basis), []
        for run in self.runs:
            full = run.full
            if lies_in_files(full.ys):
                full = EncodedSolution.of(full, bases, run.coordinates)
            portions += [] if run.held_out else [(full, run.times)]
        return portions

    @property
    def span(self) -> float:
        """The length of the longest run."""
        return max(float(np.ptp(np.asarray(run.ts))) for run in self.fitted)

    @property
    def judged(self) -> Mask:
        """The variables that move in any run."""
        return np.any([run.judged for run in self.runs], axis=0)

    @property
    def has_signals(self) -> bool:
        return has_signals(self.runs[0].full.args)

    @functools.cached_property
    def references(self) -> Sequence[Reference]:
        """The runs as `tol` sees them: by their state, or by their outputs."""
        return self.output_runs(self.basis) if self.source.task.judges_outputs else self.runs

    def output_runs(self, basis: Basis) -> list[OutputRun]:
        """With the outputs reduced in these leading modes."""
        outputs = self.source.outputs
        assert outputs is not None
        reduced = outputs.reduced(basis, self.fitted)
        return [outputs.on(run, reduced) for run in self.runs]

    @functools.cached_property
    def projection_errors(self) -> Float[np.ndarray, " k"]:
        """That of the worst run and variable or output, at ranks 1, 2, …"""
        return np.max([run.projection_errors for run in self.references], axis=(0, 2))

    def with_nothing_held_out(self, keep_basis: bool = False) -> "TrainingData":
        portions = [Portion(number, False) for number in range(len(self.source.runs))]
        return self.source.decompose(portions, "nothing", self.basis if keep_basis else None)


def training_data(
    task: Task,
    runs: list[Solution],
    held_out: Sequence[int] | None = None,
    budget: Budget | None = None,
    predicted: Any = None,
) -> TrainingData:
    """`held_out` numbers the runs to judge on. `predicted` are more states for the POD alone."""
    task.show("POD")
    policy, budget, runs = task.policy, budget or Budget(), with_inputs_alike(runs)
    portions, judged_on = hold_out(runs, policy.held_out_every, held_out)
    source = dataclasses.replace(FullRuns.of(task, runs), predicted=predicted)
    started = time.perf_counter()

    def will_do(data: TrainingData) -> bool:
        return data.projection_errors.min() < policy.span_share * policy.tol

    data = source.decompose(portions, judged_on)
    if source.pairs is not None and not will_do(data):
        source = dataclasses.replace(source, pairs=None)
        data = source.decompose(portions, judged_on)
    # Twice the snapshots take four times as long, and the search needs some time too.
    while not will_do(data) and budget.has_time(8 * (time.perf_counter() - started)):
        count = sum(np.asarray(runs[x.number].ts)[x.times].size for x in portions if not x.held_out)
        if source.most < (min(count, _MOST_MAPPED_SNAPSHOTS) if source.in_files else count):
            source = dataclasses.replace(source, most=2 * source.most)
        elif source.energy is not None and data.basis.rank < policy.largest_rank:
            source = dataclasses.replace(source, energy=None)
        else:
            break
        before, started = data.projection_errors.min(), time.perf_counter()
        data = source.decompose(portions, judged_on)
        if data.projection_errors.min() > policy.progress * before:
            break
    return data


@dataclasses.dataclass(frozen=True, eq=False)
class FullRuns:
    """The full runs, and how to take their POD.

    Attributes:
        moves: For each run, which variables move.
        pairs: The positions and velocities, if they are to share their modes.
        algebraic: The entries of a `DAE` that have no time derivative, if it has any.
        energy: What the POD keeps. With None, it keeps `rank` modes.
        most: How many snapshots it may use.
    """

    task: Task
    runs: list[Solution]
    variables: Variables
    moves: list[Mask]
    weights: Any
    outputs: FullOutputs | None
    pairs: Pairs | None
    algebraic: Mask | None
    energy: float | None
    rank: int
    most: int
    predicted: Any = None

    @classmethod
    def of(cls, task: Task, runs: list[Solution]) -> "FullRuns":
        policy, first, fixed_rank = task.policy, runs[0], task.choices.rank
        t0, y0 = index_leaves(jax.device_get((first.ts, first.ys)), 0)
        if (rhs := task.traced) is not None:
            jax.eval_shape(lambda t, y: evaluate(rhs, t, y, first.args), t0, y0)
        variables = Variables.of(y0, task.variable_axis)
        scales = map_in_parallel(lambda run: Scales.of(rhs, run, variables), runs)
        for number, each in enumerate(scales):
            if not each.moves.any():
                raise ValueError(
                    f"Trajectory {number} is constant in time, so it has no fluctuation error. "
                    "Leave it out."
                )
        # A fixed rank is widened, for the richer model behind the estimate.
        rank = fixed_rank and policy.companion_rank(fixed_rank)
        finds_pairs = task.has_rates and not rank
        algebraic = None if task.mass is None else algebraic_entries(task.mass, runs)
        return cls(
            task=task,
            runs=runs,
            variables=variables,
            moves=[each.moves for each in scales],
            weights=balancing_weights(scales, variables) if task.weights is None else task.weights,
            outputs=FullOutputs.of(task, runs),
            pairs=find_pairs(rhs, runs) if rhs is not None and finds_pairs else None,
            algebraic=algebraic if algebraic is not None and algebraic.any() else None,
            energy=None if rank else 1 - (policy.pod_share * policy.tol) ** 2,
            rank=rank or policy.largest_rank,
            most=policy.pod_snapshots,
        )

    @property
    def in_files(self) -> bool:
        return lies_in_files([run.ys for run in self.runs])

    @functools.cached_property
    def rate_cost(self) -> float:
        """The operations in one rate of the full model, or in one of its own steps."""
        task, y0 = self.task, state_at(self.runs[0], 0)
        if not task.traceable:
            for_each_entry, for_the_call = task.policy.host_step_cost
            return for_each_entry * len(self.variables.labels) + for_the_call
        return rate_cost(as_model(split_mass(task.rhs)[0], y0), y0, self.runs[0].args)

    def decompose(
        self, portions: list[Portion], judged_on: str, basis: Basis | None = None
    ) -> TrainingData:
        policy, own = self.task.policy, [x for x in portions if not x.held_out]
        most = max(self.most // len(own), policy.held_out_every)
        times = [some_times(self.runs[x.number], most, x.times) for x in own]
        states = [self.runs[x.number].ys for x in own]
        if self.predicted is not None:
            states.append(self.predicted)
            times.append(np.arange(len(jax.tree.leaves(self.predicted)[0])))
        basis = basis or self._basis(states, times)
        projector = RunProjector(basis, self.variables)

        def project(portion: Portion) -> ProjectedRun:
            check_deadline()
            number, held_out, counted = portion
            return projector.project(self.runs[number], self.moves[number], held_out, counted)

        return TrainingData(basis, map_in_parallel(project, portions), judged_on, self)

    def _basis(self, states: list[PyTree], times: list[Int[np.ndarray, " kept"]]) -> Basis:
        energy, rank, snapshots = self.energy, self.rank, SnapshotMatrix(states, times)
        if self.algebraic is not None:
            groups = self.algebraic * (1 + self.variables.labels)
            if found := separate_modes(snapshots, groups, self.weights, energy or 1 - 1e-14, rank):
                return found
        if energy is not None and self.pairs:
            shared = shared_basis(snapshots, self.pairs, self.weights, energy, rank)
            if shared is not None:
                return shared
        if self.in_files and len(snapshots) * snapshots.layout.size > READ_WHOLE:
            return mapped_pod(states, times, self.weights, energy, rank)
        if energy is None:
            return pod(snapshots.states(), rank, center=True, weights=self.weights)
        metric = read_weights(self.weights, snapshots.layout)
        # Only `pod` takes a matrix of weights, and knows the round-off of single precision.
        if np.ndim(metric) == 2 or np.finfo(snapshots.dtype).bits < 64:
            return pod(
                snapshots.states(), energy=energy, max_rank=rank, center=True, weights=self.weights
            )
        center = snapshots.mean()
        diagonal = np.ones(len(center)) if metric is None else metric
        modes = leading_modes(lambda x: snapshots.columns(x) - center[x], diagonal, energy, rank)
        return modes.as_basis(snapshots, center, metric)
