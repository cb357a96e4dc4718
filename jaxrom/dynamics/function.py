"""A right-hand side `rhs(t, y, args)` as a full model, and reading whatever stands for one."""

from typing import Any, ClassVar

import diffrax
from jaxtyping import ArrayLike

from jaxrom.core.trees import construct
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.dynamics.model import AbstractFullModel
from jaxrom.runtime.stale import watched


class RateFunction(AbstractFullModel):
    """A plain function that gives ẏ. Users pass the function itself."""

    rhs: RightHandSide

    dt: ClassVar[None] = None  # type: ignore[misc]

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        return watched(self.rhs, t, y, args)


def as_rhs(given: Any) -> RightHandSide:
    """A function or a model as it is, and the function that a diffrax term holds."""
    if callable(given):
        return given
    if type(given) is diffrax.ODETerm:
        return given.vector_field
    if isinstance(given, diffrax.AbstractTerm):
        raise TypeError(
            f"Of diffrax's terms only an ODETerm is a right-hand side, not a {type(given).__name__}"
            ". Sum the terms' rates in one function, or give one step of them to jaxrom.Stepper."
        )
    raise TypeError(
        f"rhs must be a function rhs(t, y, args), a jaxrom.Stepper or a model, not {given!r:.60}."
    )


def as_full_model(given: Any) -> AbstractFullModel:
    rhs = as_rhs(given)
    return rhs if isinstance(rhs, AbstractFullModel) else construct(RateFunction, rhs=rhs)
