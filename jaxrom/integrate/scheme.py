"""The seam of schemes: how time advances."""

import abc
import math
import zlib
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrom.core.kinds import Kind, name_of
from jaxrom.core.trees import combine
from jaxrom.core.types import Args, State, Time
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.step import SchemeState, Step, Stepped


class AbstractScheme(Kind):
    """A time scheme with a fixed step. It declares what it is, and writes `step`.

    Attributes:
        order: Its order of accuracy.
        history_length: How many of the latest states a step reads.
        explicit: Whether it has `advance(rate, t, y, dt)`, and so a stable step.
        iterates: Whether a step reports its `Convergence`.
        has_residual: Whether it has a `residual` that LSPG can minimise.
        restartable: Whether a run can go on from its latest state alone, as from a checkpoint.
        takes_mass: Whether it applies a model's mass itself, and so takes a singular one.
        reads_constraints: Whether a step needs a start that meets them, also after an input jumps.
    """

    order: ClassVar[int]
    history_length: ClassVar[int] = 1
    explicit: ClassVar[bool] = False
    iterates: ClassVar[bool] = False
    has_residual: ClassVar[bool] = False
    restartable: ClassVar[bool] = False
    takes_mass: ClassVar[bool] = False
    reads_constraints: ClassVar[bool] = False

    @abc.abstractmethod
    def step(self, model: AbstractModel, step: Step, args: Args) -> Stepped | tuple[Any, ...]:
        """The state at the end of the step. `model(t, y, args)` is the rate."""

    def start(self, model: AbstractModel, step: Step, args: Args) -> SchemeState:
        """What the first step finds in `step.carried`, and the first on a space's next patch."""
        return None

    @property
    def can_diverge(self) -> bool:
        """Whether a run that has grown greatly is checked by halving a step."""
        return not self.iterates

    @property
    def points(self) -> int:
        """How many states `interpolate` needs. A cubic's error is O(Δt⁴), enough for order 4."""
        return min(self.order + 1, 4) if self.order <= 4 else self.order

    def interpolate(self, latest: tuple[State, ...], carried: SchemeState, lag: Time) -> State:
        """The state `lag` steps back, by Lagrange's polynomial through the latest states.

        It needs no rates, which LSPG does not have and which are unreliable in a stiff problem.
        """
        return combine(lagrange_weights(len(latest), lag), latest)

    @classmethod
    def code(cls) -> int:
        """The number that stands for this kind in a solution's `stats`, which hold only arrays."""
        return zlib.crc32(name_of(cls).encode()) >> 1

    def signature(self) -> dict[str, Int[Array, ""]]:
        """What a solution's `stats` say of the scheme that made it."""
        return {"order": jnp.int32(self.order), "scheme": jnp.int32(self.code())}


def lagrange_weights(count: int, lag: Time) -> list[Time]:
    """The weight of each of the latest states in the one `lag` steps back."""
    nodes = range(count)
    return [math.prod((lag - j) / (i - j) for j in nodes if j != i) for i in nodes]  # type: ignore[misc]
