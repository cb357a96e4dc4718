"""What a scheme is given for one step, and what it returns."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, PyTree

from jaxrom.core.types import Count, State, Time
from jaxrom.nonlinear.descent import Convergence

# What a scheme carries from step to step besides the latest states, such as a factored matrix.
SchemeState: TypeAlias = PyTree[Array]


class Step(NamedTuple):
    """The step from `t` to `t + dt`.

    Attributes:
        number: Its number, from 0.
        history: The latest states, newest first. Those from before the start repeat the first.
        differentiable: False where no derivative can be asked for, which saves tracing its rule.
        carried: What the last step, or else `start`, handed on.
    """

    number: Count
    t: Time
    dt: Time
    history: tuple[State, ...]
    differentiable: bool
    carried: SchemeState = None


class Stepped(NamedTuple):
    """What a step found. Only a scheme that `iterates` has a `convergence`."""

    y: State
    convergence: Convergence | None = None
    carried: SchemeState = None
