"""From some steady states to their reduced model, on the whole mesh and then hyper-reduced."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxrom.automatic.outputs import FullOutputs
from jaxrom.automatic.steady_model import Estimator, Judge, NearestStart, SteadyModel, solve_one
from jaxrom.automatic.task import Task
from jaxrom.basis import pod
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args
from jaxrom.core.variables import Variables
from jaxrom.dynamics.dae import split_mass
from jaxrom.folding import structure
from jaxrom.hyper import hyperreduce
from jaxrom.hyper.hyperreduce import choose_evaluator
from jaxrom.hyper.reduced_outputs import ReducedOutputs
from jaxrom.integrate.steady import SteadyState, prepare_steady
from jaxrom.projection import Galerkin
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.validation.correction import NewtonCorrection, SteadyScales
from jaxrom.validation.scales import Scales, balancing_weights, flat_snapshots


def as_run(y: Any, args: Args) -> Solution:
    """A state as a run of one time, which is what evaluators are fitted to."""
    return Solution(np.zeros(1), jax.tree.map(lambda leaf: np.asarray(leaf)[None], y), args)


@dataclasses.dataclass
class SteadyData:
    """The full solutions so far, and all that follows from them."""

    task: Task
    states: list[SteadyState]

    def __post_init__(self) -> None:
        task, every = self.task, [jax.device_get(state.y) for state in self.states]
        self.runs = [as_run(y, state.args) for y, state in zip(every, self.states, strict=True)]
        self.variables = variables = Variables.of(every[0], task.variable_axis)
        stacked = Solution(np.arange(len(every)), jax.tree.map(lambda *x: np.stack(x), *every))
        sizes = Scales.of(None, stacked, variables)
        if not sizes.moves.any():
            raise ValueError(
                "The steady state is the same at all the args, so there is nothing to reduce. Give "
                "bounds or train_args that the right-hand side reads."
            )
        weights = balancing_weights([sizes], variables) if task.weights is None else task.weights
        energy = 1 - (task.policy.pod_share * task.policy.tol) ** 2
        most = task.choices.rank or task.policy.largest_rank
        self.basis = pod(stacked.ys, energy=energy, max_rank=most, center=True, weights=weights)
        changes = (flat := flat_snapshots(stacked)) - flat.mean(axis=0)
        weighed = weigh(to_host(self.basis.blocks[0].weights), changes)
        spreads = np.sqrt(variables.sums(np.mean((changes.conj() * weighed).real, axis=0)))
        self._spreads = np.where(sizes.moves, spreads, np.inf)
        self.outputs = FullOutputs.of(task, self.runs)
        every_args = [state.args for state in self.states]
        self.starts = NearestStart.of(every_args, self.basis.encode(stacked.ys))

    @functools.cached_property
    def scales(self) -> SteadyScales:
        outputs = {} if self.outputs is None else self.outputs.spreads()
        fields = self.variables.labels.astype(np.int32), self._spreads, outputs
        return SteadyScales(*jax.device_put(fields))

    @functools.cached_property
    def whole(self) -> SteadyModel:
        kind, rhs = self.task.choices.projection or Galerkin, split_mass(self.task.rhs)[0]
        seen = ReferenceSnapshot.of(self.runs)
        return SteadyModel(kind.suited_to(rhs, self.basis, seen).with_reference(seen), self.starts)

    def reduced_outputs(self, more: list[Solution]) -> ReducedOutputs | None:
        return self.outputs.reduced(self.basis, self.runs + more) if self.outputs else None

    def estimator(self, outputs: ReducedOutputs | None) -> Estimator:
        """With `judge="outputs"`, of these outputs."""
        central = self.states[int(np.argmin(np.linalg.norm(self.starts.points, axis=1)))]
        correction = NewtonCorrection(central.y, central.args, bool(central.stats["singular"]))
        functions = self.outputs.functions if self.outputs and self.task.judges_outputs else None
        judge = Judge(self.scales, outputs if functions else None, functions)
        return Estimator(
            judge, correction, *prepare_steady(self.whole.rom.rhs, central.y, central.args)
        )

    def fast(self, predicted: list[SteadyState]) -> SteadyModel:
        """The first hyper-reduced model that agrees with the whole mesh's at these solutions.

        R is zero at the training states, so the evaluator is fitted to these too.
        """
        task, rom = self.task, self.whole.rom
        runs = self.runs + self.decoded(predicted)
        for method, tol in self._evaluators():
            task.show(f"{type(rom).__name__}, {method.method}, K = {self.basis.rank}")
            options: Any = {"cells": task.choices.cells, "rows": task.choices.rows, "tol": tol}
            with contextlib.suppress(ValueError, TypeError):  # Another evaluator may do.
                model = SteadyModel(hyperreduce(rom, runs, method=method, **options), self.starts)
                if self._gap(model, predicted) <= task.policy.sample_share * task.policy.tol / 2:
                    return model
        return self.whole

    def decoded(self, predicted: list[SteadyState]) -> list[Solution]:
        if not predicted:
            return []
        states = jax.device_get(self.basis.decode(np.stack([x.y for x in predicted])))
        return [as_run(index_leaves(states, i), x.args) for i, x in enumerate(predicted)]

    def _gap(self, model: SteadyModel, predicted: list[SteadyState]) -> float:
        """In the basis's norm, over the smallest spread, which bounds it for every variable."""
        found = [solve_one(model, x.args, False, None) for x in predicted]
        pairs = zip(found, predicted, strict=True)
        gaps = [np.linalg.norm(np.subtract(x.y, y.y)) if x.ok else np.inf for x, y in pairs]
        return float(max(gaps, default=0) / self._spreads.min())

    def _evaluators(self) -> list[tuple[Any, float]]:
        rom, choices, tol = self.whole.rom, self.task.choices, self.task.policy.tol
        kinds = [*choices.evaluators]
        if choices.rows is None and not rom.least_squares:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                found = structure(rom.rhs, rom.reference.y, *(run.args for run in self.runs))
                folds = [choose_evaluator(type(rom), name) for name in ("tensor", "folded")]
                costs: Any = {kind: kind.predict_cost(found, self.basis.rank) for kind in folds}
                kinds += sorted((x for x in folds if costs[x] is not None), key=costs.get)
        kinds.append(choose_evaluator(type(rom), None))
        shares = self.task.policy.steady_sample_shares
        return [(kind, x * tol) for kind in kinds for x in (shares[:1] if kind.exact else shares)]
