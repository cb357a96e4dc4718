"""Explicit schemes. The Runge–Kutta ones are tableaux."""

import abc
from typing import ClassVar

import jax

from jaxrom.core.types import Args, State, Time
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step
from jaxrom.integrate.tableau import Rate, Tableau
from jaxrom.runtime.rhs import evaluate


class AbstractExplicitScheme(AbstractScheme):
    """An explicit one-step scheme: an `order`, and `advance`."""

    explicit: ClassVar[bool] = True
    restartable: ClassVar[bool] = True

    @abc.abstractmethod
    def advance(self, rate: Rate, t: Time, y: State, dt: Time) -> State:
        """One step of ẏ = rate(t, y)."""

    def step(self, model: AbstractModel, step: Step, args: Args) -> tuple[State, None]:
        rate = jax.jit(lambda t, y: evaluate(model, t, y, args))  # Traced once for all stages.
        return self.advance(rate, step.t, step.history[0], step.dt), None


class AbstractRungeKutta(AbstractExplicitScheme):
    """An explicit Runge–Kutta scheme: an `order`, and a `tableau`."""

    tableau: ClassVar[Tableau]

    def advance(self, rate: Rate, t: Time, y: State, dt: Time) -> State:
        return self.tableau.advance(rate, t, y, dt)


class Euler(AbstractRungeKutta):
    """The explicit Euler scheme, of order 1."""

    order: ClassVar[int] = 1
    tableau: ClassVar[Tableau] = Tableau(a=[], b=[1])


class SSPRK3(AbstractRungeKutta):
    """Shu and Osher's strong-stability-preserving Runge–Kutta scheme, of order 3."""

    order: ClassVar[int] = 3
    tableau: ClassVar[Tableau] = Tableau(a=[[1], [1 / 4, 1 / 4]], b=[1 / 6, 1 / 6, 2 / 3])


class RK4(AbstractRungeKutta):
    """The classical Runge–Kutta scheme, of order 4."""

    order: ClassVar[int] = 4
    tableau: ClassVar[Tableau] = Tableau(
        a=[[1 / 2], [0, 1 / 2], [0, 0, 1]], b=[1 / 6, 1 / 3, 1 / 3, 1 / 6]
    )
