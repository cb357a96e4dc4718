"""A reduced model whose equation is fitted, and which holds no full model."""

from typing import ClassVar, Literal, Self, TypeAlias

import equinox as eqx
from jaxtyping import ArrayLike

from jaxrom.basis import Basis
from jaxrom.core.types import Args, Coordinates
from jaxrom.integrate import RK4, Euler
from jaxrom.integrate.explicit import AbstractRungeKutta
from jaxrom.integrate.model import Stepping
from jaxrom.learning.evaluator import Learned
from jaxrom.learning.features import Forcing
from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.evaluator import AbstractEvaluator

Form: TypeAlias = Literal["rate", "map"]


class _MapStep(Euler):
    """One application of a map. It has no error of its own, so saves between steps get a cubic."""

    @property
    def points(self) -> int:
        return 4

    @property
    def can_diverge(self) -> bool:
        return False  # A half step would be another model, and so can check nothing.


SCHEMES: dict[Form, AbstractRungeKutta] = {"rate": RK4(), "map": _MapStep()}


class LearnedModel(AbstractReducedModel):
    """What `learn` returns: the right-hand side ȧ = W φ(a, μ), or the map a⁺ = a + Δt W φ(a, μ).

    Attributes:
        sample: The `Learned` evaluator, with the weights and the error.
        form: "rate" or "map".
        dt: The step that it was judged with, which `solve` takes by default. A map has no other.
    """

    sample: Learned = eqx.field(kw_only=True)
    form: Form = eqx.field(static=True, kw_only=True)
    dt: float = eqx.field(static=True, kw_only=True)

    needs_rhs: ClassVar[bool] = False

    @classmethod
    def of(cls, basis: Basis, sample: Learned, form: Form, dt: float) -> Self:
        return cls(None, basis, sample=sample, form=form, dt=dt)  # type: ignore[arg-type]

    @property
    def scheme(self) -> AbstractRungeKutta:
        """The scheme that it was judged with."""
        return SCHEMES[self.form]

    @property
    def stepping(self) -> Stepping:
        return Stepping(self.dt, self.scheme, compulsory=self.form == "map")

    @property
    def is_autonomous(self) -> bool:
        """Whether it reads t only for its inputs."""
        return not any(isinstance(x, Forcing) for x in self.sample.feature_map.features)

    @property
    def takes_tangents(self) -> bool:
        return False

    def equation(self, t: ArrayLike, a: Coordinates, args: Args) -> Coordinates:
        return self.mesh.rate(t, a, args)

    def with_sample(self, sample: AbstractEvaluator | None) -> Self:
        if sample is None:
            raise TypeError(
                "A learned model holds no full model to evaluate. Use it as it is, or start from "
                "jaxrom.Galerkin(rhs, basis)."
            )
        return super().with_sample(sample)

    def describe(self, with_fit: bool) -> str:
        """With the step and the error of its fit, or only its terms."""
        sizes = f"K = {self.basis.rank}, N = {self.basis.layout.size}"
        rest = f", dt = {self.dt:.4g}, {self.sample!r}" if with_fit else f" of {self.sample.terms}"
        return f"LearnedModel({sizes}, a {self.form}{rest})"

    def __repr__(self) -> str:
        return self.describe(with_fit=True)
