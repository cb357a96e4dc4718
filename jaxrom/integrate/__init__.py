"""`solve`, the time schemes, and their Newton and Gauss–Newton steps."""

from jaxrom.integrate.explicit import RK4, SSPRK3, Euler
from jaxrom.integrate.failure import SolveError
from jaxrom.integrate.implicit import BDF2, BDF3, CrankNicolson, ImplicitEuler
from jaxrom.integrate.solve import solve
from jaxrom.integrate.sweep import sweep

__all__ = [
    "BDF2",
    "BDF3",
    "RK4",
    "SSPRK3",
    "CrankNicolson",
    "Euler",
    "ImplicitEuler",
    "SolveError",
    "solve",
    "sweep",
]
