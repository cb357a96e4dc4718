"""Differentiable reduced-order modelling in JAX."""

import importlib

from jaxrom import analysis, hyper, problems, tuning
from jaxrom.analysis.verify import verify
from jaxrom.automatic import reduce
from jaxrom.basis import Basis, pod
from jaxrom.core.solution import Solution, Status
from jaxrom.hyper import hyperreduce
from jaxrom.integrate import (
    BDF2,
    BDF3,
    RK4,
    SSPRK3,
    CrankNicolson,
    Euler,
    ImplicitEuler,
    SolveError,
    solve,
    sweep,
)
from jaxrom.io.cache import cached_solve
from jaxrom.io.loading import load
from jaxrom.io.saving import save
from jaxrom.io.snapshots import read_snapshots
from jaxrom.problems.problem import Problem
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.restriction import restrict
from jaxrom.tuning import estimate_tau, tune

__all__ = [
    "APG",
    "BDF2",
    "BDF3",
    "LSPG",
    "RK4",
    "SSPRK3",
    "Basis",
    "CrankNicolson",
    "Euler",
    "Galerkin",
    "ImplicitEuler",
    "Problem",
    "Solution",
    "SolveError",
    "Status",
    "analysis",
    "cached_solve",
    "estimate_tau",
    "hyper",
    "hyperreduce",
    "load",
    "pod",
    "problems",
    "read_snapshots",
    "reduce",
    "restrict",
    "save",
    "solve",
    "sweep",
    "tune",
    "tuning",
    "verify",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # On first use, since matplotlib is slow to import.
        return importlib.import_module("jaxrom.plot")
    raise AttributeError(f"module 'jaxrom' has no attribute {name!r}")
