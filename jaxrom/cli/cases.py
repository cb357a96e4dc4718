"""What the command line does with each problem, built in or a user's."""

import dataclasses
import re
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxrom import problems
from jaxrom.basis.layout import Split
from jaxrom.cli import pictures
from jaxrom.core.kinds import is_built_in, kinds_of
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args
from jaxrom.hyper.hyperreduce import methods_for
from jaxrom.integrate import (
    SSPRK3,
    AbstractScheme,
    ImplicitEuler,
)
from jaxrom.io.cache import cached_solve
from jaxrom.problems.problem import Problem, SteadyProblem
from jaxrom.projection import AbstractReducedModel


def _by_flag(seam: Any) -> dict[str, Any]:
    """The package's own kinds on a seam. `ImplicitEuler` is "implicit-euler" as a flag."""
    kinds = [x for x in kinds_of(seam) if is_built_in(x) and getattr(x, "needs_rhs", True)]
    return {re.sub("(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower(): kind for kind in kinds}


# The plainest comes first: the one that asks least of a mesh.
METHODS = dict(sorted(_by_flag(AbstractReducedModel).items(), key=lambda pair: pair[1].needs.value))
SCHEMES = {name: kind() for name, kind in _by_flag(AbstractScheme).items()}
HYPER_METHODS = list(dict.fromkeys(name for kind in METHODS.values() for name in methods_for(kind)))


@dataclasses.dataclass(frozen=True)
class ModelRow:
    """One reduced model to run. APG with no τ takes `estimate_tau`'s."""

    method: str
    scheme: Any
    dt: float
    tau: float | None = None
    hyper: str | None = None
    tune: str | None = None

    @property
    def name(self) -> str:
        words = self.tune and "tuned", self.hyper, METHODS[self.method].__name__
        return " ".join(filter(None, words))

    @property
    def label(self) -> str:
        return f"{self.name}, {type(self.scheme).__name__}, Δt = {self.dt:g}"


def default_args(problem: Problem | SteadyProblem) -> Any:
    return problem.candidate_args[0] if problem.args is None else problem.args


def default_state(problem: Problem | SteadyProblem) -> Any:
    return problem.initial_state(default_args(problem))


def _cached_run(problem: Problem, args: Args) -> Solution:
    return cached_solve(problem, args=args, progress=f"full model, args = {args}"[:40])


def _plain_run(problem: Problem, args: Args) -> Solution:
    return problem.solve(args=args)


def _developed_run(problem: Problem, reynolds: float) -> Solution:
    """Each Reynolds number starts from its own developed flow."""
    return _cached_run(problems.cylinder(reynolds=reynolds), reynolds)


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, its basis, and the reduced models to run unless flags choose others."""

    problem: Callable[[], Problem]
    rank: int | None = None
    dt: float | None = None
    tau: float | None = None
    # The default rows, each with its published error at the default rank, if there is one.
    table: dict[ModelRow, float | None] = dataclasses.field(default_factory=dict)
    full_run: Callable[[Problem, Any], Solution] = _cached_run
    # Whether models are judged at the problem's `args`, even if it has `test_args`.
    reconstructs: bool = False
    # Whether --tol may choose among `train_args`, since a training run is the problem's own solve.
    picks_runs: bool = True
    # Whether the table shows the paper's Sod error, which is summed over every step.
    integrated: bool = False
    center: bool = True
    split_axis: Split = None
    snapshots: slice = dataclasses.field(default_factory=lambda: slice(None))
    variables: tuple[str, ...] = ("state",)
    picture: pictures.Picture = pictures.first_variable
    points: Callable[[Problem], Any] = lambda problem: None

    def training_run(self, problem: Problem, args: Args) -> Solution:
        run = self.full_run(problem, args)
        ts, ys = index_leaves((run.ts, run.ys), self.snapshots)
        return Solution(ts, ys, run.args, stats=run.stats)


CASES = {
    "sod": Case(
        problems.sod,
        rank=150,
        tau=4.3e-4,
        table={
            ModelRow("galerkin", SSPRK3(), 5e-4): 1.5752,
            ModelRow("galerkin", ImplicitEuler(), 5e-4): 1.0344,
            ModelRow("apg", SSPRK3(), 5e-4, 4.3e-4): 1.0637,
            ModelRow("apg", ImplicitEuler(), 5e-4, 4.3e-4): 0.8057,
            ModelRow("apg", ImplicitEuler(), 1e-3, 4.3e-4): 0.7983,
            ModelRow("lspg", ImplicitEuler(), 5e-4): 1.1668,
            ModelRow("lspg", ImplicitEuler(), 1e-3): 1.4917,
        },
        full_run=_plain_run,
        picks_runs=False,
        integrated=True,
        center=False,
        split_axis=0,
        # The paper's snapshots stop short of t = 1. Shifting them by one moves errors by 5–9 %.
        snapshots=slice(None, -1),
        variables=("density", "momentum", "energy"),
    ),
    "burgers": Case(problems.burgers, rank=30, full_run=_plain_run, center=False),
    "cylinder": Case(
        problems.cylinder,
        rank=42,
        dt=0.5,
        tau=0.1,
        table={
            ModelRow(method, SSPRK3(), dt, tau, hyper): None
            for hyper, dt in ((None, 0.5), ("gappy", 1.0))
            for method, tau in (("galerkin", None), ("apg", 0.1))
        },
        full_run=_developed_run,
        reconstructs=True,
        picks_runs=False,
        center=False,
        snapshots=slice(200),
        variables=("vorticity",),
        picture=pictures.vorticity,
        points=lambda problem: tuple(np.asarray(problem.rhs.mesh.coordinates())),  # type: ignore[attr-defined]
    ),
}


def find_case(name: str) -> Case:
    """A built-in case, or the `problem` that a Python file defines."""
    if name in CASES:
        return CASES[name]
    if not isinstance(problem := find_problem(name), Problem):
        raise ValueError(f"{name} defines a steady problem, which only jaxrom export takes.")
    return Case(lambda: problem)


def find_problem(name: str) -> Problem | SteadyProblem:
    if name in CASES:
        return CASES[name].problem()
    if not (path := Path(name)).is_file():
        raise FileNotFoundError(
            f"{name} is neither a built-in problem ({', '.join(CASES)}) nor a Python file."
        )
    sys.path.append(str(path.resolve().parent))  # So that it can import the files beside it.
    problem = runpy.run_path(name, run_name=path.stem).get("problem")
    if not isinstance(problem, Problem | SteadyProblem):
        raise ValueError(f"{name} must define problem = jaxrom.Problem(rhs, y0, ts, dt).")
    return problem
