"""The arguments of `reduce`, checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrom.automatic.policy import Policy
from jaxrom.basis import Basis
from jaxrom.basis.space import AbstractSpace
from jaxrom.core.solution import Solution
from jaxrom.core.types import RightHandSide
from jaxrom.hyper import AbstractEvaluator
from jaxrom.integrate import AbstractScheme
from jaxrom.integrate.solve import Scheme
from jaxrom.projection import AbstractReducedModel

SpaceMaker = Callable[[Basis, list[Solution]], AbstractSpace]


class Choices(NamedTuple):
    """What the user has fixed or offered. None leaves it to `reduce`."""

    cells: Any = None
    projection: type[AbstractReducedModel] | None = None
    rank: int | None = None
    rows: Any = None
    tau: Any = None
    dt: float | None = None
    scheme: AbstractScheme | None = None
    evaluators: tuple[type[AbstractEvaluator], ...] = ()
    spaces: tuple[SpaceMaker, ...] = ()


class Task(NamedTuple):
    """`show` takes a note on what is being done."""

    rhs: RightHandSide
    policy: Policy
    choices: Choices = Choices()
    weights: Any = None
    variable_axis: Any = None
    full_dt: float | None = None
    full_scheme: Scheme | None = None
    show: Callable[[str], None] = lambda note: None

    def choosing(self, **choices: Any) -> "Task":
        return self._replace(choices=self.choices._replace(**choices))
