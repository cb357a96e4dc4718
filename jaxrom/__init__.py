"""Differentiable reduced-order modelling in JAX."""

import importlib
import sys

from jaxrom import (
    analysis,
    dynamics,
    hyper,
    integrate,
    learning,
    problems,
    projection,
    spaces,
    tuning,
)
from jaxrom.analysis.verify import verify
from jaxrom.automatic import reduce
from jaxrom.automatic.export import export
from jaxrom.basis import Basis, pod
from jaxrom.core import warnings
from jaxrom.core.signal import Signal
from jaxrom.core.solution import Solution, Status
from jaxrom.dynamics import DAE, Stepper
from jaxrom.hyper import hyperreduce
from jaxrom.integrate import (
    BDF2,
    BDF3,
    RK4,
    SSPRK3,
    CrankNicolson,
    Euler,
    ImplicitEuler,
    Rosenbrock,
    SolveError,
    solve,
    steady,
    sweep,
)
from jaxrom.io.cache import cached_solve
from jaxrom.io.loading import load
from jaxrom.io.paraview import write_fields
from jaxrom.io.saving import save
from jaxrom.io.snapshots import read_fields, read_snapshots
from jaxrom.learning.learn import learn
from jaxrom.problems.problem import Problem, SteadyProblem
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.released import forward_moved_names as _forward_moved_names
from jaxrom.restriction import restrict
from jaxrom.tuning import estimate_tau, tune

__all__ = [
    "APG",
    "BDF2",
    "BDF3",
    "DAE",
    "LSPG",
    "RK4",
    "SSPRK3",
    "Basis",
    "CrankNicolson",
    "Euler",
    "Galerkin",
    "ImplicitEuler",
    "Problem",
    "Rosenbrock",
    "Signal",
    "Solution",
    "SolveError",
    "Status",
    "SteadyProblem",
    "Stepper",
    "analysis",
    "cached_solve",
    "dynamics",
    "estimate_tau",
    "export",
    "hyper",
    "hyperreduce",
    "integrate",
    "learn",
    "learning",
    "load",
    "pod",
    "problems",
    "projection",
    "read_fields",
    "read_snapshots",
    "reduce",
    "restrict",
    "save",
    "solve",
    "spaces",
    "steady",
    "sweep",
    "tune",
    "tuning",
    "verify",
    "warnings",
    "write_fields",
]

_forward_moved_names()
# So that it can be imported by the name that the manual gives it, as `pytest -W` does.
sys.modules["jaxrom.warnings"] = warnings


def __getattr__(name: str) -> object:
    if name == "plot":  # On first use, since matplotlib is slow to import.
        return importlib.import_module("jaxrom.plot")
    raise AttributeError(f"module 'jaxrom' has no attribute {name!r}")
