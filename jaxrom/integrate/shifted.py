"""A model whose clock is set forward, so that windows of a run can share one list of times."""

from jaxtyping import ArrayLike

from jaxrom.core.types import Args, State, Time
from jaxrom.integrate.model import AbstractModel, ModelState
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step


class Shifted(AbstractModel):
    """`model`, with time counted from `start`."""

    model: AbstractModel
    start: Time

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        return self.model(self.start + t, y, args)

    @property
    def entries(self) -> int:
        return self.model.entries

    @property
    def dense_limit(self) -> int:
        return self.model.dense_limit

    @property
    def least_squares(self) -> bool:
        return self.model.least_squares

    def bind(self, args: Args) -> "Shifted":
        return Shifted(self.model.bind(args), self.start)

    def for_step(self, scheme: AbstractScheme, step: Step, args: Args) -> "Shifted":
        later = step._replace(t=self.start + step.t)
        return Shifted(self.model.for_step(scheme, later, args), self.start)

    def lift(self, a: State) -> State:
        return self.model.lift(a)

    def lift_and_rate(self, t: Time, a: State, args: Args) -> tuple[State, State]:
        return self.model.lift_and_rate(self.start + t, a, args)

    def metric(self, residual: State) -> State:
        return self.model.metric(residual)

    def typical_sizes(self, values: State) -> State | None:
        return self.model.typical_sizes(values)

    def enter(self, y: State) -> tuple[State, ModelState]:
        return self.model.enter(y)

    def during(self, state: ModelState) -> "Shifted":
        return Shifted(self.model.during(state), self.start)

    def after_step(
        self, history: tuple[State, ...], state: ModelState
    ) -> tuple[tuple[State, ...], ModelState]:
        return self.model.after_step(history, state)

    def leave(self, unknowns: State, state: ModelState) -> State:
        return self.model.leave(unknowns, state)
