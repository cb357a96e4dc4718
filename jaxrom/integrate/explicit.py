"""Explicit Runge–Kutta schemes."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrom._rhs import evaluate
from jaxrom._trees import combine
from jaxrom.integrate.interfaces import AbstractScheme, Step

Time = Float[Array, ""]
Rate = Callable[[Time, PyTree], PyTree]

_WRITTEN_OUT = 4096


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
        def stage(z: PyTree, when: Any, share: Any) -> PyTree:
            # The rounded weights must sum to 1, or mass drifts at every step.
            return combine((1 - share, share, share * dt), (y, z, rate(t + when * dt, z)))

        return _run_stages(stage, y, [(0, 1), (1, 1 / 4), (1 / 2, 2 / 3)])


class RK4(AbstractExplicitScheme):
    """The classical Runge–Kutta scheme, of order 4."""

    order: ClassVar[int] = 4

    def advance(self, rate: Rate, t: Time, y: PyTree, dt: Time) -> PyTree:
        def stage(carry: tuple[PyTree, PyTree], when: Any, weight: Any, ahead: Any) -> PyTree:
            z, total = carry
            k = rate(t + when * dt, z)
            return combine((1, ahead * dt), (y, k)), combine((1, weight * dt), (total, k))

        table = [(0, 1 / 6, 1 / 2), (1 / 2, 1 / 3, 1 / 2), (1 / 2, 1 / 3, 1), (1, 1 / 6, 0)]
        return _run_stages(stage, (y, y), table)[1]


def _run_stages(stage: Callable[..., PyTree], carry: PyTree, table: Sequence[Any]) -> PyTree:
    """Written out for a small state. For a large one a loop is up to eight times faster, as it
    keeps XLA from recomputing one stage's rate inside each reader in the next."""
    if sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry)) > _WRITTEN_OUT:
        return jax.lax.scan(lambda c, row: (stage(c, *row), None), carry, jnp.array(table))[0]
    for row in table:
        carry = stage(carry, *row)
    return carry
