"""The models that `reduce` may try, in order of the cost that their sizes predict."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrom.automatic.evidence import Evidence
from jaxrom.automatic.patches import Patches
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.folding import Structure, structure
from jaxrom.hyper import AbstractEvaluator, hyperreduce
from jaxrom.hyper.hyperreduce import choose_evaluator, methods_for
from jaxrom.integrate import AbstractScheme
from jaxrom.projection import APG, AbstractReducedModel, Galerkin
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.spaces import AbstractSpace
from jaxrom.tuning.rules import estimate_tau

# The parts of tol that the basis and the sample may miss, and the factor on both at each level. The
# last level is for stiff problems, whose rates magnify the basis's error.
_BASIS_SHARE, _SAMPLE_SHARE, _LEVELS = 0.6, 0.3, (1, 0.4, 0.1, 0.005)
# A tangent and two more products make APG dearer than Galerkin, and its τ takes a search.
_MEMORY_COST = 4
# From this rank on, local bases may be faster. Their rate takes about this many times K² products.
_MANY_MODES, _LOCAL_COST = 32, 30
# The parts of tol that the large basis, and then the local ones, may miss.
_SPAN_SHARE, _LOCAL_SHARE = 0.25, 0.45
# The rank of the model that goes with a "no".
_MODEST_RANK = 24
# The modes of the rates for each mode of the state, where they are not chosen by tol.
_RATE_MODES, _LARGE_RANK = 3, 100
# A trained model comes close to its basis, which may so miss this part of tol.
_TRAINED_SHARE = 0.7
# A model that is trained, or whose matrix is fitted by this method, needs so many rows a mode.
FITTED, _LEAN_ROWS = "regression", 2
# Over this many times the projection's error, the dynamics are at fault, and modes help little.
DRIFT = 3.0
# APG starts from this part of the spectral rule, at which it seldom needs a smaller step.
_RULE_SHARE = 0.25


class Choices(NamedTuple):
    """What the user has fixed. None leaves it to `reduce`."""

    cells: Any
    projection: type[AbstractReducedModel] | None
    rank: int | None
    rows: Any
    tau: Any
    dt: float | None
    scheme: AbstractScheme | None


class Candidate(NamedTuple):
    projection: type[AbstractReducedModel]
    evaluator: type[AbstractEvaluator]
    rank: int
    mismatch: float  # `hyperreduce`'s tol.
    cost: float  # About the multiplications of a rate.
    first_choice: bool  # Whether no evaluator is cheaper at this rank.
    patches: Patches | None = None  # For local bases, each of `rank` modes.
    trained: bool = False  # Such a model is built with few rows.

    def __str__(self) -> str:
        bases = "" if self.patches is None else f" in each of {self.patches.count} bases"
        method = "trained " * self.trained + self.evaluator.method
        return f"{self.projection.__name__}, {method}, K = {self.rank}{bases}"

    @property
    def fitted(self) -> "Candidate":
        """The same, with a matrix that is fitted to the snapshots in place of gappy POD's."""
        if self.evaluator.method != "gappy":
            return self
        return self._replace(evaluator=choose_evaluator(self.projection, FITTED))

    def build(
        self, rhs: RightHandSide, evidence: Evidence, choices: Choices
    ) -> AbstractReducedModel:
        """The hyper-reduced model. A ValueError or TypeError means that this one cannot be made."""
        runs, settings = evidence.split.fitted, {}
        space = self._space(evidence)
        if self.projection.has_tau():
            given = choices.tau is not None
            rule = choices.tau if given else _RULE_SHARE * estimate_tau(rhs, space.basis, runs)
            settings = {"tau": rule}
        rom = self.projection.suited_to(rhs, space, ReferenceSnapshot.of(runs), **settings)
        return hyperreduce(rom, runs, method=self.evaluator, **self._sampling(evidence, choices))

    def _space(self, evidence: Evidence) -> AbstractSpace:
        if self.patches is None:
            return evidence.basis.truncate(self.rank)
        return self.patches.space(self.rank)

    def _sampling(self, evidence: Evidence, choices: Choices) -> dict[str, Any]:
        options = {"cells": choices.cells, "rows": choices.rows}
        if self.patches is not None and choices.cells is None:
            options["cells"] = evidence.variables.places
        # A cluster has too few snapshots to hold some out, and so to choose the rank by tol.
        is_lean = self.trained or (self.patches is not None and self.evaluator.method == FITTED)
        if is_lean and not self.evaluator.exact and choices.rows is None:
            return options | {"rank": _LEAN_ROWS * self.rank, "oversampling": 1}
        # For a large rank, that search would take minutes.
        if self.patches is not None or (self.rank >= _LARGE_RANK and self.evaluator.evaluates_rows):
            return options | {"rank": _RATE_MODES * self.rank}
        return options | {"tol": self.mismatch}


@dataclasses.dataclass
class Planner:
    rhs: RightHandSide
    evidence: Evidence
    choices: Choices
    tol: float

    def __post_init__(self) -> None:
        self._structure = self._find_structure()
        rank, rows = self.evidence.basis.rank, self.choices.rows
        self._most = rank if rows is None else min(rank, np.size(rows))

    def candidates(self) -> list[Candidate]:
        fixed: Any = self.choices.projection
        usual: list[Any] = [Galerkin, APG]
        found = [
            candidate
            for level, rank in enumerate(self._ranks())
            for projection in ([fixed] if fixed else usual[: 1 + level % 2])
            for candidate in self._at(projection, rank, level)
        ]
        found += self._local()
        # A model that misses tol more often needs more modes than another evaluator.
        return sorted(dict.fromkeys(found), key=lambda x: x.cost * (1 if x.first_choice else 3))

    def modest(self) -> list[Candidate]:
        """Cheap models, for when none can meet tol. The first that runs will do."""
        rank = self.choices.rank or min(self._ranks()[0], _MODEST_RANK)
        ranks = [rank] if self.choices.rank else dict.fromkeys([rank, math.ceil(rank / 3), 1])
        projection = self.choices.projection or Galerkin
        return [self._at(projection, min(rank, self._most), 0)[0] for rank in ranks]

    def with_closure(self, like: Candidate, error: float) -> list[Candidate]:
        """A model that drifts far from its projection needs a fitted matrix, not more modes."""
        drifts = max(self.tol, DRIFT * self.evidence.floors[like.rank - 1]) < error <= 1
        return [like.fitted] if drifts and like.fitted != like else []

    def to_train(self, like: Candidate) -> Candidate:
        """The leanest model of that kind that training could bring within tol."""
        rank = self.choices.rank or self.evidence.rank_for(_TRAINED_SHARE * self.tol)
        projection = self.choices.projection or Galerkin
        kind = choose_evaluator(projection, like.fitted.evaluator.method)
        rank = min(rank, like.rank)
        return like._replace(projection=projection, evaluator=kind, rank=rank, trained=True)

    def _local(self) -> list[Candidate]:
        """Local bases, where one basis needs many modes and the function can be sampled."""
        choices, evidence, structure = self.choices, self.evidence, self._structure
        linear_rank = self._ranks()[0]
        if choices.rank or choices.rows is not None or linear_rank < _MANY_MODES:
            return []
        if structure is not None and (structure.nonlocal_operations or structure.degree == 1):
            return []
        span = evidence.rank_for(max(_SPAN_SHARE * self.tol, 1.05 * evidence.floors.min()))
        patches = Patches(evidence, max(span, _MANY_MODES))
        if patches.least_error > self.tol:
            return []
        projection = choices.projection or Galerkin
        method = FITTED if FITTED in methods_for(projection) else None
        kind, mismatch = choose_evaluator(projection, method), _SAMPLE_SHARE * self.tol
        return [
            Candidate(projection, kind, rank, mismatch, _LOCAL_COST * rank**2, True, patches)
            for rank in patches.ranks_from(_LOCAL_SHARE * self.tol)[:5:2]
            # With more modes than that they would save little, and be less stable.
            if rank <= linear_rank // 2
        ]

    def _ranks(self) -> list[int]:
        ranks: list[int] = []
        for level, factor in enumerate(_LEVELS):
            # A basis that has levelled off gains nothing from more modes.
            levelled = self.evidence.floors.min() * (1 + 0.2 / 2**level)
            rank = self.evidence.rank_for(max(_BASIS_SHARE * self.tol * factor, levelled))
            if self.evidence.floors.min() <= self.tol:
                rank = max(rank, self.evidence.rank_for(self.tol))
            rank = max(rank, int(1.2 * ranks[-1]) + 1) if ranks else rank
            ranks.append(self.evidence.basis.rank if self.choices.rank else min(rank, self._most))
        return ranks

    def _at(self, projection: type[AbstractReducedModel], rank: int, level: int) -> list[Candidate]:
        """A candidate for each evaluator that suits the function, the cheapest first."""
        level = level if self.choices.rows is None else 0
        costs: dict[Any, Any] = {}
        if self._structure is not None:
            kinds = [choose_evaluator(projection, name) for name in methods_for(projection)]
            costs = {kind: kind.predict_cost(self._structure, rank) for kind in kinds}
        costs = {kind: cost for kind, cost in costs.items() if cost is not None}
        costs = costs or {choose_evaluator(projection, None): rank**2}
        least = min(costs.values())
        candidates: list[Candidate] = []
        for kind, cost in sorted(costs.items(), key=lambda pair: pair[1]):
            effort = 0 if kind.exact else level
            factor = 1.3**effort * (_MEMORY_COST if projection.has_tau() else 1)
            mismatch = _SAMPLE_SHARE * self.tol * _LEVELS[effort]
            if cost <= 5 * least:
                first = not candidates
                candidates.append(Candidate(projection, kind, rank, mismatch, factor * cost, first))
        return candidates

    def _find_structure(self) -> Structure | None:
        """None leaves the default evaluator, which alone samples the rows and cells of a state."""
        if self.choices.rows is not None:
            return None
        runs = self.evidence.split.fitted
        try:
            found = structure(self.rhs, index_leaves(runs[0].ys, 0), *(run.args for run in runs))
        except (TypeError, ValueError, NotImplementedError):
            return None  # Sampled rows ask less of a function.
        # No choice of cells makes a function that reaches over the whole mesh cheap.
        return found if self.choices.cells is None or found.nonlocal_operations else None
