"""`solve`, the time schemes, and their Newton and Gauss–Newton steps."""

from jaxrom.integrate.explicit import RK4, SSPRK3, AbstractExplicitScheme, AbstractRungeKutta, Euler
from jaxrom.integrate.failure import SolveError
from jaxrom.integrate.implicit import (
    BDF2,
    BDF3,
    AbstractImplicitScheme,
    CrankNicolson,
    Formula,
    ImplicitEuler,
)
from jaxrom.integrate.rosenbrock import Rosenbrock
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.solve import solve
from jaxrom.integrate.steady import SteadyState, steady
from jaxrom.integrate.step import Step, Stepped
from jaxrom.integrate.sweep import sweep
from jaxrom.integrate.tableau import Tableau

__all__ = [
    "BDF2",
    "BDF3",
    "RK4",
    "SSPRK3",
    "AbstractExplicitScheme",
    "AbstractImplicitScheme",
    "AbstractRungeKutta",
    "AbstractScheme",
    "CrankNicolson",
    "Euler",
    "Formula",
    "ImplicitEuler",
    "Rosenbrock",
    "SolveError",
    "SteadyState",
    "Step",
    "Stepped",
    "Tableau",
    "solve",
    "steady",
    "sweep",
]
