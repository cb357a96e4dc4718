"""Differentiable reduced-order modelling in JAX."""

from jaxrom import analysis, problems
from jaxrom.basis import Basis, pod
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
)
from jaxrom.problems.problem import Problem
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.solution import Solution, Status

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
    "pod",
    "problems",
    "solve",
]
