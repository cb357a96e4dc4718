"""Explicit Runge–Kutta schemes."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Float, PyTree

from jaxrom._rhs import evaluate
from jaxrom._trees import combine
from jaxrom.integrate.interfaces import AbstractScheme, Step

Time = Float[Array, ""]
Rate = Callable[[Time, PyTree], PyTree]


class AbstractExplicitScheme(AbstractScheme):
    history_length: ClassVar[int] = 1

    @abc.abstractmethod
    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        """One step of ẏ = rate(t, y)."""

    def step(self, model: Any, step: Step, args: Any) -> tuple[PyTree, None]:
        rate = jax.jit(lambda t, y: evaluate(model, t, y, args))  # Traced once for all stages.
        return self.advance(rate, step.t, step.history[0], step.dt), None


class Euler(AbstractExplicitScheme):
    """The explicit Euler scheme, of order 1."""

    order: ClassVar[int] = 1

    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        return combine((1, dt), (y, rate(t, y)))


class SSPRK3(AbstractExplicitScheme):
    """Shu and Osher's strong-stability-preserving Runge–Kutta scheme, of order 3."""

    order: ClassVar[int] = 3

    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        y1 = combine((1, dt), (y, rate(t, y)))
        y2 = combine((3 / 4, 1 / 4, dt / 4), (y, y1, rate(t + dt, y1)))
        # 1 − 2/3, not 1/3: the rounded weights must sum to 1, or mass drifts at every step.
        return combine((1 - 2 / 3, 2 / 3, 2 * dt / 3), (y, y2, rate(t + dt / 2, y2)))


class RK4(AbstractExplicitScheme):
    """The classical Runge–Kutta scheme, of order 4."""

    order: ClassVar[int] = 4

    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        k1 = rate(t, y)
        k2 = rate(t + dt / 2, combine((1, dt / 2), (y, k1)))
        k3 = rate(t + dt / 2, combine((1, dt / 2), (y, k2)))
        k4 = rate(t + dt, combine((1, dt), (y, k3)))
        return combine((1, dt / 6, dt / 3, dt / 3, dt / 6), (y, k1, k2, k3, k4))
