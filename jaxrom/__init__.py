"""Differentiable reduced-order modelling in JAX."""

from jaxrom import analysis, hyper, problems, tuning
from jaxrom.basis import Basis, pod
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
from jaxrom.io.snapshots import read_snapshots
from jaxrom.problems.problem import Problem
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.restriction import restrict
from jaxrom.solution import Solution, Status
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
    "estimate_tau",
    "hyper",
    "hyperreduce",
    "pod",
    "problems",
    "read_snapshots",
    "restrict",
    "solve",
    "sweep",
    "tune",
    "tuning",
]
