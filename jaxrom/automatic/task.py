"""The arguments of `reduce`, checked."""

import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxrom.automatic.policy import Policy
from jaxrom.basis import Basis
from jaxrom.basis.space import AbstractSpace
from jaxrom.core.solution import Solution
from jaxrom.core.types import RightHandSide
from jaxrom.dynamics import as_full_model
from jaxrom.dynamics.dae import Mass, split_mass
from jaxrom.hyper import AbstractEvaluator
from jaxrom.integrate import AbstractScheme
from jaxrom.integrate.solve import Scheme
from jaxrom.learning import LearnedModel
from jaxrom.learning.model import Form
from jaxrom.learning.selection import Features, features_like
from jaxrom.projection import AbstractReducedModel

SpaceMaker = Callable[[Basis, list[Solution]], AbstractSpace]


class Choices(NamedTuple):
    """What the user has fixed or offered. None leaves it to `reduce`.

    Attributes:
        features: Those of a learned model.
        form: Its form.
        least_rank: That of a model which has failed a test, and which fewer modes would not mend.
        regression: Whether that model needed a fitted matrix in place of gappy POD's.
    """

    cells: Any = None
    projection: type[AbstractReducedModel] | None = None
    rank: int | None = None
    rows: Any = None
    tau: Any = None
    dt: float | None = None
    scheme: AbstractScheme | None = None
    evaluators: tuple[type[AbstractEvaluator], ...] = ()
    spaces: tuple[SpaceMaker, ...] = ()
    features: Features | None = None
    form: Form | None = None
    least_rank: int = 0
    regression: bool = False

    @property
    def of_projections(self) -> list[str]:
        """The names of those that only a projection of the full model has."""
        given = [x for x in ("rows", "tau") if getattr(self, x) is not None]
        given += [x for x in ("evaluators", "spaces") if getattr(self, x)]
        return ["projection"] * bool(self.projection and self.projection.needs_rhs) + given

    def keeping(self, rom: AbstractReducedModel) -> "Choices":
        """With all that was tuned or selected for this model."""
        if isinstance(rom, LearnedModel):
            return self._replace(features=features_like(rom), form=rom.form)
        return self._replace(tau=getattr(rom, "tau", None))


class Task(NamedTuple):
    """What to reduce, and how.

    Attributes:
        rhs: The full model. None if there is only data.
        show: Takes a note on what is being done.
        traceable: Whether there is a full model, and JAX can trace it.
        judges_outputs: Whether `tol` is for the outputs, in place of the state.
    """

    rhs: RightHandSide | None
    policy: Policy
    choices: Choices = Choices()
    weights: Any = None
    variable_axis: Any = None
    full_dt: float | None = None
    full_scheme: Scheme | None = None
    show: Callable[[str], None] = lambda note: None
    traceable: bool = True
    outputs: Mapping[str, RightHandSide] = types.MappingProxyType({})
    judges_outputs: bool = False

    @property
    def traced(self) -> RightHandSide | None:
        """The full model, if it can be projected and gives a slope."""
        return self.rhs if self.traceable and self.mass is None else None

    @property
    def mass(self) -> Mass | None:
        return split_mass(self.rhs)[1]

    @property
    def has_rates(self) -> bool:
        """Whether the full model gives rates of its own, and not just steps."""
        return self.traceable and as_full_model(self.rhs).dt is None
