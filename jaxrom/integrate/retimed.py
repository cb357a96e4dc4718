"""Models that are asked at other times than the scheme's own."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxrom.core.signal import ROUND_OFF
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, State, Time
from jaxrom.integrate.model import AbstractModel, ModelState
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step


class AbstractRetimed(AbstractModel):
    model: AbstractModel

    @abc.abstractmethod
    def time(self, t: ArrayLike) -> Time:
        """The time that `model` is asked at."""

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        return self.model(self.time(t), y, args)

    @property
    def entries(self) -> int:
        return self.model.entries

    @property
    def dense_limit(self) -> int:
        return self.model.dense_limit

    @property
    def least_squares(self) -> bool:
        return self.model.least_squares

    @property
    def exact_jacobian(self) -> bool:
        return self.model.exact_jacobian

    @property
    def sparsity(self) -> Any:
        return self.model.sparsity

    @property
    def state_shapes(self) -> tuple[State, State] | None:
        return self.model.state_shapes

    @property
    def has_mass(self) -> bool:
        return self.model.has_mass

    def times_mass(self, v: State, args: Args) -> State:
        return self.model.times_mass(v, args)

    def consistent(self, t: Time, y: State, args: Args, differentiable: bool) -> State:
        return self.model.consistent(self.time(t), y, args, differentiable)

    def bind(self, args: Args) -> Self:
        return with_fields(self, model=self.model.bind(args))

    def for_step(self, scheme: AbstractScheme, step: Step, args: Args) -> Self:
        later = step._replace(t=self.time(step.t))
        return with_fields(self, model=self.model.for_step(scheme, later, args))

    def lift(self, a: State) -> State:
        return self.model.lift(a)

    def lift_and_rate(self, t: Time, a: State, args: Args) -> tuple[State, State]:
        return self.model.lift_and_rate(self.time(t), a, args)

    def metric(self, residual: State) -> State:
        return self.model.metric(residual)

    def typical_sizes(self, values: State) -> State | None:
        return self.model.typical_sizes(values)

    def enter(self, y: State) -> tuple[State, ModelState]:
        return self.model.enter(y)

    def during(self, state: ModelState) -> Self:
        return with_fields(self, model=self.model.during(state))

    def after_step(
        self, history: tuple[State, ...], state: ModelState
    ) -> tuple[tuple[State, ...], ModelState]:
        return self.model.after_step(history, state)

    def leave(self, unknowns: State, state: ModelState) -> State:
        return self.model.leave(unknowns, state)


class Shifted(AbstractRetimed):
    """With time counted from `start`, so that windows of a run can share one list of times."""

    start: Time

    def time(self, t: ArrayLike) -> Time:
        return self.start + t


class InsideStep(AbstractRetimed):
    """With time kept off the ends of a step, so that a jump there belongs to one step only."""

    earliest: Time
    latest: Time

    @classmethod
    def of(cls, model: AbstractModel, step: Step, first_time: Time) -> Self:
        size = abs(step.t) + abs(first_time) + step.dt
        margin = jnp.minimum(4 * ROUND_OFF * jnp.finfo(step.t.dtype).eps * size, step.dt / 4)
        return cls(model, step.t + margin, step.t + step.dt - margin)

    def time(self, t: ArrayLike) -> Time:
        return jax.lax.stop_gradient(jnp.clip(t, self.earliest, self.latest) - t) + t
