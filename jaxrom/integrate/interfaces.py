"""What the driver asks of a scheme and of a model."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrom.core.types import Args

# Reverse mode keeps the values of this name, which are small, and costly to compute again.
KEPT = "jaxrom_kept"
# `dense_limit` where a rate costs little more than its unknowns: benchmarks/speed/solver_choice.py.
DENSE_LIMIT = 64


class Step(NamedTuple):
    """The step from `t` to `t + dt`, numbered from 0."""

    number: Int[Array, ""]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    # The latest states, newest first. Those from before the start repeat the initial state.
    history: tuple[PyTree, ...]
    # False where no derivative can be asked for, which saves tracing its rule.
    differentiable: bool


class Convergence(NamedTuple):
    """How the equations of an implicit step were solved."""

    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]
    iterations: Int[Array, ""]


class AbstractScheme(eqx.Module):
    """A time scheme with a fixed step."""

    order: ClassVar[int]
    history_length: ClassVar[int]

    @abc.abstractmethod
    def step(self, model: Any, step: Step, args: Args) -> tuple[PyTree, Convergence | None]:
        """The state at the end of the step, and for an implicit scheme how it was found."""


class AbstractModel(eqx.Module):
    """A model that knows more of itself than a plain function does."""

    @property
    @abc.abstractmethod
    def dense_limit(self) -> int:
        """Up to how many unknowns a dense Jacobian is faster than a Krylov solver."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """How many entries of the full state a rate reads."""

    @abc.abstractmethod
    def bind(self, args: Args) -> Self:
        """The model for these `args` only, with all work on them alone done before the loop."""


class AbstractLeastSquaresModel(AbstractModel):
    """A model that minimises an implicit scheme's residual r, which has more rows than unknowns."""

    @abc.abstractmethod
    def lift(self, a: PyTree) -> PyTree:
        """The state on the residual's rows. It must be affine in `a`."""

    @abc.abstractmethod
    def lift_and_rate(self, t: Float[Array, ""], a: PyTree, args: Args) -> tuple[PyTree, PyTree]:
        """The state and the right-hand side on the residual's rows."""

    @abc.abstractmethod
    def metric(self, residual: PyTree) -> PyTree:
        """AᴴA r, where ‖A r‖ is what each step minimises."""


def bound(model: Any, args: Args) -> Any:
    return model.bind(args) if isinstance(model, AbstractModel) else model
