"""What the driver and the schemes ask of a model, full or reduced."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PyTree

from jaxrom.core.trees import construct, count_entries
from jaxrom.core.types import Args, State, Time
from jaxrom.core.variables import typical_sizes
from jaxrom.dynamics import AbstractFullModel, as_full_model
from jaxrom.integrate.mass import make_consistent, require_regular_mass
from jaxrom.integrate.step import Step
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import watched

# Reverse mode keeps the values of this name, which are small, and costly to compute again.
KEPT = "jaxrom_kept"
# `dense_limit` where a rate costs little more than its unknowns: benchmarks/speed/solver_choice.py.
DENSE_LIMIT = 64

# What a model carries from step to step besides its unknowns, such as the active local basis.
ModelState: TypeAlias = PyTree[Array]


class Stepping(NamedTuple):
    """The step and the scheme that a model brings, which `solve` takes unless it is given others.

    Attributes:
        scheme: An `AbstractScheme`, or None for a full model's own step.
        compulsory: Whether others would give another model, and are refused.
    """

    dt: float
    scheme: Any
    compulsory: bool


class AbstractModel(eqx.Module):
    """A right-hand side that knows more of itself than a plain function does."""

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        """The rate ẏ."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """How many entries of the full state a rate reads."""

    @property
    def dense_limit(self) -> int:
        """Up to how many unknowns a dense Jacobian is faster than a Krylov solver."""
        return DENSE_LIMIT

    @property
    def least_squares(self) -> bool:
        """Whether each step minimises a residual that has more rows than there are unknowns."""
        return False

    @property
    def exact_jacobian(self) -> bool:
        """False if the rate's derivative is an approximation, as `stop_gradient` makes it."""
        return True

    @property
    def takes_tangents(self) -> bool:
        """Whether a rate may hold derivatives, which the compiler should know."""
        return True

    @property
    def is_sampled(self) -> bool:
        """Whether a rate works on a few entries that stand for the mesh, likewise."""
        return False

    @property
    def stepping(self) -> Stepping | None:
        """Its own step and scheme, if it has them."""
        return None

    @property
    def state_shapes(self) -> tuple[State, State] | None:
        """For a reduced model, the shapes and types of its coordinates and of the full state."""
        return None

    @classmethod
    def has_tau(cls) -> bool:
        """Whether it declares a memory length, as a field `tau`, for `tune` and `sweep` to set."""
        return any(field.name == "tau" for field in dataclasses.fields(cls))

    def bind(self, args: Args) -> Self:
        """The model for these `args` only, with all work on them alone done before the loop."""
        return self

    def require_args(self, args: Args) -> None:
        """Refuse `args`, or a batch of them, before they are traced and only a callback could."""

    def for_step(self, scheme: Any, step: Step, args: Args) -> Self:
        """The model during one step of an `AbstractScheme`, for one that adapts to the step."""
        return self

    def affine_form(self, t: Time, args: Args) -> tuple[Array, Array] | None:
        """A and b, if a bound model's right-hand side is known to be A y + b."""
        return None

    @property
    def sparsity(self) -> Any:
        """The `Sparsity` of its Jacobian and its mass together, if it has been found."""
        return None

    # M ẏ = R. Called, the model gives M⁻¹R, and `lift_and_rate` gives R itself.

    @property
    def has_mass(self) -> bool:
        return False

    @property
    def involves_mass(self) -> bool:
        """Whether it has one, or projects a model that has."""
        return self.has_mass

    def times_mass(self, v: State, args: Args) -> State:
        """M v, on the residual's rows."""
        return v

    def consistent(self, t: Time, y: State, args: Args, differentiable: bool) -> State:
        """The state with the same M y that meets the constraints. NaN if none is found."""
        return make_consistent(self, t, y, args, differentiable) if self.has_mass else y

    def check_start(self, scheme: Any, t: Any, y0: State, args: Args) -> None:
        """Refuse a run that cannot work, so far as its values are known."""
        if self.has_mass and not getattr(scheme, "takes_mass", False):
            require_regular_mass(self, y0, args, type(scheme).__name__)

    # The residual of an implicit scheme.

    def lift(self, a: State) -> State:
        """The state on the residual's rows."""
        return a

    def lift_and_rate(self, t: Time, a: State, args: Args) -> tuple[State, State]:
        """The state and the right-hand side on the residual's rows."""
        return a, evaluate(self, t, a, args)

    def metric(self, residual: State) -> State:
        """AᴴA r, where ‖A r‖ is what a least-squares step minimises."""
        return residual

    def typical_sizes(self, values: State) -> State | None:
        """For each unknown, the size of the values that share its unit. None if all share one."""
        return None

    # The time loop may run in other unknowns than those that `solve` takes and returns.

    def enter(self, y: State) -> tuple[State, ModelState]:
        """The loop's unknowns, and the model's own state, at the start."""
        return y, None

    def during(self, state: ModelState) -> "AbstractModel":
        """The model of the loop's unknowns."""
        return self

    def after_step(
        self, history: tuple[State, ...], state: ModelState
    ) -> tuple[tuple[State, ...], ModelState]:
        """The model's next state, and the latest unknowns as that state reads them."""
        return history, state

    def leave(self, unknowns: State, state: ModelState) -> State:
        """The way back from `enter`."""
        return unknowns


class FullModel(AbstractModel):
    """A full model of any kind as the time loop sees it, for states of this size."""

    full: AbstractFullModel
    size: int = eqx.field(static=True)

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        return watched(self.full, t, y, args)

    @property
    def stepping(self) -> Stepping | None:
        return None if self.full.dt is None else Stepping(self.full.dt, None, compulsory=True)

    @property
    def entries(self) -> int:
        return self.size

    @property
    def takes_tangents(self) -> bool:
        return False

    def typical_sizes(self, values: State) -> State:
        return jax.tree.map(typical_sizes, values)


def as_model(rhs: Any, y: State = None) -> AbstractModel:
    if isinstance(rhs, AbstractModel):
        return rhs
    return construct(FullModel, full=as_full_model(rhs), size=count_entries(y))
