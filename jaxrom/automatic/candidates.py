"""The models that `reduce` may try: from the data, the function's structure and the policy."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.automatic.data import TrainingData
from jaxrom.automatic.local import count_bases, local_projection_errors
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.task import Choices, SpaceMaker, Task
from jaxrom.automatic.trial import Trial
from jaxrom.core.trees import index_leaves
from jaxrom.dynamics.dae import split_mass
from jaxrom.folding import Structure, structure
from jaxrom.hyper import AbstractEvaluator
from jaxrom.hyper.hyperreduce import choose_evaluator, methods_for
from jaxrom.learning import Learned, LearnedModel
from jaxrom.projection import APG, AbstractReducedModel, Galerkin, Service
from jaxrom.projection.fine_scales import FineScaleTau

Projection = type[AbstractReducedModel]
Evaluator = type[AbstractEvaluator]

# The method whose matrix is fitted to the snapshots, and so is a closure too.
REGRESSION = "regression"


class Specification(NamedTuple):
    """All that is needed to build a model from some data.

    Attributes:
        rank: The leading modes of the POD that it uses.
        sample_tol: `hyperreduce`'s tol, or the error at which no more features are learned.
        rows_per_mode: If given, this sizes the sample in place of `sample_tol`.
        bases: How many local bases it has inside those modes, each of `local_rank`; or 0.
        space: Or the user's function that makes a space inside them.
        is_map: Whether a learned model must be a map from save to save.
        fine_scales: Whether APG's τ is fitted on the fine scales.
    """

    projection: Projection
    evaluator: Evaluator
    rank: int
    sample_tol: float
    rows_per_mode: int | None = None
    trained: bool = False
    bases: int = 0
    local_rank: int = 0
    space: SpaceMaker | None = None
    is_map: bool = False
    fine_scales: bool = False

    @property
    def is_linear(self) -> bool:
        return not self.bases and self.space is None

    @property
    def is_learned(self) -> bool:
        return self.evaluator is Learned

    def __str__(self) -> str:
        size = f"K = {self.rank}"
        if self.is_learned:
            return f"learned{' map' * self.is_map}{' and trained' * self.trained}, {size}"
        if self.bases:
            size = f"K = {self.local_rank} in each of {self.bases} bases"
        elif self.space is not None:
            size = f"{getattr(self.space, '__name__', 'your space')} in {self.rank} modes"
        method = "trained " * self.trained + self.evaluator.method
        return f"{'fine-scale ' * self.fine_scales}{self.projection.__name__}, {method}, {size}"


@dataclasses.dataclass(frozen=True, eq=False)
class Candidates:
    """It holds only plain numbers, and each method is a pure function of them.

    Attributes:
        projection_errors: At ranks 1, 2, …
        structure: None leaves the default evaluator, which alone samples the rows of a state.
        local: The local bases that are predicted to beat one large basis, the smallest first.
        learns: Whether learned models are tried. They come first.
        projects: Whether projections of the full model are.
        save_interval: The time between saves in the first run, which is the step of a map.
    """

    policy: Policy
    choices: Choices
    projection_errors: Float[np.ndarray, " k"]
    structure: Structure | None
    local: tuple[Specification, ...] = ()
    learns: bool = False
    projects: bool = True
    save_interval: float = 0.0
    has_signals: bool = False
    has_mass: bool = False

    @classmethod
    def of(cls, task: Task, data: TrainingData) -> "Candidates":
        policy, choices, errors = task.policy, task.choices, data.projection_errors
        interval = float(np.diff(np.asarray(data.runs[0].full.ts)).mean())
        learned = cls(policy, choices, errors, None, (), True, False, interval, data.has_signals)
        if not task.traceable or choices.projection is LearnedModel:
            return learned
        found = _structure(task, data)
        is_dense = found is not None and bool(found.unfoldable)
        is_dense &= data.basis.layout.size >= policy.learned_from_size
        # A projection of a step keeps its length, and one of several stages folds slowly.
        learns = (is_dense or not task.has_rates) and not choices.of_projections
        if task.mass is not None:  # Neither a learned model nor local bases keep a constraint.
            return dataclasses.replace(
                learned, structure=found, learns=False, projects=True, has_mass=True
            )
        linear = dataclasses.replace(learned, structure=found, learns=learns, projects=True)
        return dataclasses.replace(linear, local=linear._local(data))

    @property
    def least_error(self) -> float:
        """The projection error that no model can beat."""
        rank = self.choices.rank
        return self.error_at(rank) if rank else float(self.projection_errors.min())

    def error_at(self, rank: int) -> float:
        return float(self.projection_errors[:rank][-1])

    def rank_for(self, share: float) -> int:
        """The least rank whose projection error is that share of tol, or has levelled off."""
        errors, tol = self.projection_errors, self.policy.tol
        levelled = min(1.2 * errors.min(), max(tol, errors.min()))
        return 1 + int(np.argmax(errors <= max(share * tol, levelled)))

    def first(self) -> Specification:
        """The cheapest model in one basis that is likely to meet tol."""
        plain = self._at(self._allowed(self.rank_for(self.policy.basis_share)))[0]
        return self.with_regression(plain) if self.choices.regression else plain

    def first_learned(self) -> Specification:
        return self._at(self.first().rank, LearnedModel)[0]

    def as_map(self, like: Specification, trial: Trial) -> Specification | None:
        """For a learned rate that takes many more evaluations than there are saves."""
        if self.choices.dt is not None or self.choices.scheme is not None:
            return None
        gain = trial.scheme.order * self.save_interval / trial.dt
        is_worth_it = trial.cost > self.policy.fast_enough and gain > self.policy.dearest_rival
        return like._replace(is_map=True) if is_worth_it else None

    def offered(self) -> list[Specification]:
        """The user's own evaluators and spaces."""
        if not self.choices.evaluators and not self.choices.spaces:
            return []
        first, span = self.first(), self.rank_for(self.policy.span_share)
        kinds = [choose_evaluator(first.projection, kind) for kind in self.choices.evaluators]
        in_space = first._replace(rank=self._allowed(span))
        default = choose_evaluator(first.projection, None)
        return [first._replace(evaluator=kind) for kind in kinds] + [
            in_space._replace(evaluator=kind, space=space)
            for space in self.choices.spaces
            for kind in kinds or [default]
        ]

    def modest(self) -> list[Specification]:
        """Cheap models, for when none can meet tol. The first that runs will do."""
        rank = min(self.first().rank, self.policy.modest_rank)
        kind = LearnedModel if self.learns else None
        return [self._at(self._allowed(each), kind)[0] for each in (rank, math.ceil(rank / 3), 1)]

    def other_evaluators(
        self, like: Specification, factor: float = math.inf
    ) -> list[Specification]:
        """Those that are predicted to cost no more than `factor` times the cheapest."""
        costs = self._predicted_costs(like.projection, like.rank)
        return [
            each
            for each in self._at(like.rank, like.projection, like.sample_tol)
            if each.evaluator is not like.evaluator
            and costs[each.evaluator] <= factor * min(costs.values())
        ]

    def with_regression(self, like: Specification) -> Specification:
        """With a fitted matrix in place of gappy POD's. Any other model stays as it is."""
        if like.evaluator.method != "gappy":
            return like
        return like._replace(evaluator=choose_evaluator(like.projection, REGRESSION))

    def with_memory(self, like: Specification) -> Specification:
        """As APG, unless the user has fixed the projection."""
        return like if self.choices.projection else self._at(like.rank, APG, like.sample_tol)[0]

    def with_fine_scales(self, like: Specification) -> Specification:
        """As APG with τ on the fine scales, unless the user has fixed what that would change."""
        choices = self.choices
        if choices.projection not in (None, APG) or choices.tau is not None:
            return like
        if choices.rows is not None:  # They were chosen for fewer modes.
            return self.with_memory(like)
        costs = self._predicted_costs(APG, like.rank, FineScaleTau.needs)
        cheapest = min(costs, key=costs.__getitem__)
        return Specification(APG, cheapest, like.rank, like.sample_tol, fine_scales=True)

    def lean(self, like: Specification) -> Specification:
        """The smallest model of that kind that training could bring within tol."""
        rank = min(self._allowed(self.rank_for(self.policy.trained_share)), like.rank)
        projection = self.choices.projection or Galerkin
        kind = choose_evaluator(projection, self.with_regression(like).evaluator.method)
        rows = None if kind.exact else self.policy.fitted_rows
        return Specification(projection, kind, rank, like.sample_tol, rows, trained=True)

    def richer(self, like: Specification, trial: Trial) -> Specification | None:
        """The next model after one that missed. None if there is nothing to add."""
        policy, (least, most) = self.policy, self.policy.rank_growth
        # Take the error to fall with the projection's, and aim as the first model did.
        wanted = self.rank_for(policy.basis_share * self.error_at(like.rank) / trial.error)
        rank = self._allowed(int(np.clip(wanted, least * like.rank + 1, most * like.rank + 1)))
        factor = np.clip(self.error_at(rank) / max(self.error_at(like.rank), 1e-300), 0.1, 0.4)
        sample_tol = max(float(factor) * like.sample_tol, policy.least_sample_share * policy.tol)
        if rank > like.rank and trial.training.max() <= policy.goal:
            sample_tol = like.sample_tol  # It served the runs that it was fitted to.
        is_tunable = not (like.evaluator.exact or like.is_learned) and self.choices.rows is None
        if rank == like.rank and not (is_tunable and sample_tol < like.sample_tol):
            return None
        found = self._at(rank, like.projection, sample_tol)[0]
        return self.with_regression(found) if like.evaluator.method == REGRESSION else found

    def companions(self, like: Specification) -> list[Specification]:
        """Richer models, for the error estimate."""
        policy, widest = self.policy, len(self.projection_errors)
        least = policy.companion_growth[0]
        if like.bases:
            own = like.local_rank
            rank = min(math.ceil(least * own), own + policy.companion_local_modes, widest)
            # Half as many take less time to sample. With other borders, they also err otherwise.
            return [like._replace(rank=widest, bases=max(like.bases // 2, 2), local_rank=rank)]
        is_fixed = like.evaluator.exact or like.is_learned
        if like.rank == widest and like.is_linear and is_fixed and not like.trained:
            return []  # It would be the same model.
        wanted = self.rank_for(policy.companion_share * policy.basis_share)
        wanted = max(wanted, math.ceil(least * like.rank), like.rank + 2)
        largest = min(policy.companion_rank(like.rank), widest)
        # A model that needed training drifts, and so needs all the modes that it may have.
        rank = largest if like.trained else min(wanted, largest)
        sample_tol = min(like.sample_tol, policy.companion_share * policy.sample_share * policy.tol)
        # Its further modes are the model's fine scales, so it needs no closure for those.
        found = self._at(rank, None if like.fine_scales else like.projection, sample_tol)[:2]
        # More modes would not make up for the closure that the model has in its fitted matrix.
        return (
            list(map(self.with_regression, found)) if like.evaluator.method == REGRESSION else found
        )

    def _allowed(self, rank: int) -> int:
        """The rank that the user has fixed, or the nearest that the data and the rows allow."""
        rows = math.inf if self.choices.rows is None else np.size(self.choices.rows)
        rank = max(rank, self.choices.least_rank)
        return int(min(self.choices.rank or min(rank, rows), len(self.projection_errors)))

    def _at(
        self, rank: int, projection: Projection | None = None, sample_tol: float | None = None
    ) -> list[Specification]:
        """One for each evaluator that suits the function, the cheapest first."""
        policy, projection = self.policy, projection or self.choices.projection or Galerkin
        sample_tol = sample_tol or policy.sample_share * policy.tol
        if projection is LearnedModel or not self.projects:
            return [Specification(LearnedModel, Learned, rank, sample_tol)]
        costs = self._predicted_costs(projection, rank)
        return [
            Specification(projection, kind, rank, sample_tol)
            for kind in sorted(costs, key=costs.__getitem__)
            if costs[kind] <= policy.dearest_evaluator * min(costs.values())
        ]

    def _predicted_costs(
        self, projection: Projection, rank: int, needs: Service | None = None
    ) -> dict[Evaluator, float]:
        costs: dict[Evaluator, Any] = {}
        if self.structure is not None:
            names = methods_for(projection, needs)
            kinds = [choose_evaluator(projection, name, needs) for name in names]
            costs = {kind: kind.predict_cost(self.structure, rank) for kind in kinds}
        costs = {kind: cost for kind, cost in costs.items() if cost is not None}
        return costs or {choose_evaluator(projection, None, needs): 24 * rank**2}

    def _local(self, data: TrainingData) -> tuple[Specification, ...]:
        """Local bases, where one basis needs many modes and the function can be sampled."""
        policy, choices, found, linear = self.policy, self.choices, self.structure, self.first()
        if choices.rank or choices.rows is not None or linear.rank < policy.local_from_rank:
            return ()
        # A controller needs one step that goes on from the last, and matrices of full rank.
        if (
            data.has_signals
            or self.least_error > policy.tol
            or (found is not None and (found.nonlocal_operations or found.degree == 1))
        ):
            return ()
        span = max(self.rank_for(policy.span_share), policy.local_from_rank)
        errors = local_projection_errors(data, span, count := count_bases(data, policy))
        enough = max(policy.local_share * policy.tol, 1.1 * min(errors.values()))
        ranks = [rank for rank, error in errors.items() if error <= min(enough, policy.tol)]
        has_regression = REGRESSION in methods_for(linear.projection)
        like = linear._replace(
            evaluator=choose_evaluator(linear.projection, REGRESSION if has_regression else None),
            rank=span,
            bases=count,
            rows_per_mode=policy.fitted_rows if has_regression else None,
        )
        to_beat = min(self._predicted_costs(linear.projection, linear.rank).values())
        return tuple(
            like._replace(local_rank=rank)
            for rank in ranks[:5:2]
            # With more than half the modes they would save little, and be less stable.
            if rank <= linear.rank // 2 and policy.local_cost * rank**2 < to_beat
        )


def _structure(task: Task, data: TrainingData) -> Structure | None:
    if task.rhs is None or task.choices.rows is not None:
        return None
    y0 = index_leaves(jax.device_get(data.fitted[0].ys), 0)
    try:
        found = structure(split_mass(task.rhs)[0], y0, *(run.args for run in data.fitted))
    except (TypeError, ValueError, NotImplementedError):
        return None  # Sampled rows ask less of a function.
    # No choice of cells makes a function that reaches over the whole mesh cheap.
    return found if task.choices.cells is None or found.nonlocal_operations else None
