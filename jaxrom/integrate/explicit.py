"""Explicit Runge–Kutta schemes."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrom.core.rhs import evaluate
from jaxrom.core.tangents import equations
from jaxrom.core.trees import combine, count_entries
from jaxrom.core.types import Args
from jaxrom.integrate.interfaces import AbstractScheme, Step

Time = Float[Array, ""]
Rate = Callable[[Time, PyTree], PyTree]

# Stages are written out, which is a tenth faster, up to this many entries and operations. For a
# large state a loop is up to eight times faster, as it keeps XLA from recomputing one stage's rate
# inside each reader in the next. For a long program it compiles three times faster.
_SMALL_STATE, _SHORT_PROGRAM = 4096, 1000


class AbstractExplicitScheme(AbstractScheme):
    history_length: ClassVar[int] = 1

    @abc.abstractmethod
    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        """One step of ẏ = rate(t, y)."""

    def step(self, model: Any, step: Step, args: Args) -> tuple[PyTree, None]:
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
        def stage(z: PyTree, when: Any, share: Any) -> tuple[PyTree]:
            # The rounded weights must sum to 1, or mass drifts at every step.
            return (combine((1 - share, share, share * dt), (y, z, rate(t + when * dt, z))),)

        return _run_stages(stage, (y,), [(0, 1), (1, 1 / 4), (1 / 2, 2 / 3)])[0]


class RK4(AbstractExplicitScheme):
    """The classical Runge–Kutta scheme, of order 4."""

    order: ClassVar[int] = 4

    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        def stage(z: PyTree, total: PyTree, when: Any, weight: Any, ahead: Any) -> PyTree:
            k = rate(t + when * dt, z)
            return combine((1, ahead * dt), (y, k)), combine((1, weight * dt), (total, k))

        table = [(0, 1 / 6, 1 / 2), (1 / 2, 1 / 3, 1 / 2), (1 / 2, 1 / 3, 1), (1, 1 / 6, 0)]
        return _run_stages(stage, (y, y), table)[1]


def _run_stages(
    stage: Callable[..., PyTree], start: tuple[PyTree, ...], table: Sequence[Any]
) -> Any:
    """Pass a tuple of states through `stage(*states, *row)`, for each row of the table."""
    traced = jax.make_jaxpr(lambda states: stage(*states, *table[0]))(start)
    operations = sum(1 for _ in equations(traced.jaxpr))
    if count_entries(start[0]) > _SMALL_STATE or operations > _SHORT_PROGRAM:
        return jax.lax.scan(lambda x, row: (stage(*x, *row), None), start, jnp.array(table))[0]
    return functools.reduce(lambda states, row: stage(*states, *row), table, start)
