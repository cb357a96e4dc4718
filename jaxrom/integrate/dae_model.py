"""A `DAE` as the time loop sees it."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import ArrayLike

from jaxrom.core.inputs import is_traced
from jaxrom.core.trees import count_entries
from jaxrom.core.types import Args, State, Time
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.dynamics.dae import DAE, MassAsRate, times_mass
from jaxrom.integrate.linear_solvers import dense_limit, sparsity_of
from jaxrom.integrate.mass import divide_by_mass, examine_start, require_regular_mass
from jaxrom.integrate.model import AbstractModel
from jaxrom.nonlinear.sparsity import Sparsity
from jaxrom.runtime.rhs import evaluate

# Without a pattern, a mass is inverted by GMRES from this size on. It is well conditioned.
_DENSE_MASS = 200


class DAEModel(AbstractModel):
    """Called, it gives the slope M⁻¹R, for the schemes and projections that know no mass."""

    dae: DAE
    size: int = eqx.field(static=True)
    pattern: Sparsity | None = eqx.field(default=None, static=True)
    is_analysed: bool = eqx.field(default=False, static=True)

    @classmethod
    def for_run(cls, dae: DAE, y: State, args: Args) -> Self:
        pattern = sparsity_of((dae.rhs, MassAsRate(dae.mass)), y, args)
        return cls(dae, count_entries(y), pattern, True)

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        if not self.is_analysed:  # No run has looked at its mass.
            require_regular_mass(self, y, args, "This model")
        return divide_by_mass(self, evaluate(self.dae.rhs, t, y, args), args)

    @property
    def entries(self) -> int:
        return self.size

    @property
    def dense_limit(self) -> int:
        return dense_limit(self.pattern) if self.is_analysed else _DENSE_MASS

    @property
    def sparsity(self) -> Sparsity | None:
        return self.pattern

    @property
    def has_mass(self) -> bool:
        return True

    def times_mass(self, v: State, args: Args) -> State:
        return times_mass(self.dae.mass, v, args)

    def lift_and_rate(self, t: Time, a: State, args: Args) -> tuple[State, State]:
        return a, evaluate(self.dae.rhs, t, a, args)

    def check_start(self, scheme: Any, t: Any, y0: State, args: Args) -> None:
        if not is_traced((self, t, y0, args)):
            report = examine_start(self, t, y0, args)
            if not report.is_linear:
                raise ValueError(
                    "mass(v, args) is not linear in v. It must be the product of a matrix with v, "
                    "and sees neither t nor y. Move the rest into rhs."
                )
            super().check_start(scheme, t, y0, args)
            _require_consistent(report)
        else:
            super().check_start(scheme, t, y0, args)


def _require_consistent(report: Any) -> None:
    if report.has_high_index:
        raise ValueError(
            "This DAE has an index above one at y0: its constraints do not fix the variables that "
            "have no time derivative. Differentiate a constraint until they do, as for a pressure "
            "by its Poisson equation, or start from another guess of those variables."
        )
    if not report.is_found:
        raise ValueError(
            "No state near y0 meets this DAE's constraints. Give a closer guess for the variables "
            "that have no time derivative."
        )
    if report.has_moved:
        warn(
            "y0 is not consistent with this DAE's constraints, so they were solved first, and the "
            "first saved state differs from y0. Start from that state to silence this.",
            DataWarning,
        )
