"""The Adjoint Petrov–Galerkin projection (Parish, Wentland and Duraisamy)."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxrom.basis.space import Inner
from jaxrom.core.inputs import as_inexact, is_traced, one_of
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.tangents import has_tangent
from jaxrom.core.trees import combine, subtract, with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.integrate.scheme import AbstractScheme, Step
from jaxrom.projection.mesh import AbstractMesh, Service, WholeMesh
from jaxrom.projection.model import AbstractReducedModel
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.projection.tangent_mesh import TangentMesh
from jaxrom.runtime.stale import watched


class AbstractModelTau(Kind):
    """A τ that is worked out from `rom.terms`, on whatever mesh the model has."""

    needs: ClassVar[Service] = Service.PROJECTION | Service.FINE_SCALES

    @abc.abstractmethod
    def at(self, rom: "APG", t: ArrayLike, a: Inner, args: Args) -> Array:
        """τ at one state."""

    def for_step(self, rom: "APG", scheme: AbstractScheme, step: Step, args: Args) -> Self:
        """The τ for one step of a fixed-step run."""
        return self

    def fine_rate(
        self, mesh: AbstractMesh, rate: PyTree, projected: Coordinates, tau: Array
    ) -> PyTree:
        """u′ / τ on the stencil, given R and V⁺R."""
        return mesh.fine_scales(rate, projected)

    def fine_state(self, rom: "APG", t: ArrayLike, a: Coordinates, args: Args) -> PyTree:
        """u′, as a whole state."""
        return _fine_state(rom, t, a, args)

    def require_fit(self, rom: "APG") -> None:
        """Refuse a model that it cannot serve."""

    def trainable(self) -> PyTree:
        """The parts whose arrays `tune` may move."""
        return self


def times_tau(tau: Array, vector: Coordinates) -> Coordinates:
    """For a scalar, a diagonal or a matrix."""
    return matmul(tau, vector) if jnp.ndim(tau) == 2 else tau * vector


def _read_tau(tau: Any) -> Any:
    return tau if callable(tau) or isinstance(tau, AbstractModelTau) else as_inexact(tau, "tau")


class APG(AbstractReducedModel):
    """`APG(rhs, basis, tau)` is the right-hand side ȧ = V⁺R + τ V⁺ J Π′R, at u_ref + V a.

    The second term stands for the memory of the fine scales, which Galerkin drops.

    ```python
    apg = jaxrom.APG(rhs, basis, tau=jaxrom.estimate_tau(rhs, basis, runs, dt=dt))
    small = jaxrom.solve(apg, basis.encode(y0), ts, dt=dt, args=mu)
    ```

    Attributes:
        tau: The memory length: a scalar, a vector with one for each mode, a K×K matrix, or a
            function or module `tau(t, a, args)` that returns one of those; or a
            `tuning.DynamicTau`, which needs no tuning; or a `tuning.FineScaleTau`, which
            `tuning.fit_fine_scales` fits.
        tangent: How J is applied: "exact", by `jvp`, or by a forward "finite-difference", for
            right-hand sides that have no `jvp`.
        epsilon: The difference's step ε, in (R(u + εv) − R(u)) / ε. It is a time, so the default
            is a small part of τ, which suits any units.
    """

    tau: Any = eqx.field(converter=_read_tau)
    tangent: Literal["exact", "finite-difference"] = eqx.field(
        default="exact", static=True, kw_only=True
    )
    epsilon: float | None = eqx.field(default=None, static=True, kw_only=True)

    needs: ClassVar[Service] = Service.PROJECTION | Service.FINE_SCALES

    def __check_init__(self) -> None:
        one_of(self.tangent, ("exact", "finite-difference"), "tangent")
        if self.epsilon is not None and not 0 < self.epsilon < np.inf:
            raise ValueError(f"epsilon must be positive, such as 1e-5, not {self.epsilon}.")
        if eqx.is_array(self.tau):
            self._check_tau(self.tau)
        elif isinstance(self.tau, AbstractModelTau):
            self.tau.require_fit(self)

    @property
    def services(self) -> Service:
        return self.tau.needs if isinstance(self.tau, AbstractModelTau) else self.needs

    def equation(self, t: ArrayLike, a: Coordinates, args: Args) -> Coordinates:
        tau = self._tau_at(t, a, args)
        galerkin, memory = self.terms(t, a, args, tau)
        return galerkin + times_tau(tau, memory)

    def terms(
        self, t: ArrayLike, a: Coordinates, args: Args, tau: Array
    ) -> tuple[Coordinates, Coordinates]:
        """V⁺R and V⁺ J Π′R. `tau` only sets the step of a finite difference."""
        mesh = self.mesh
        rate, jacobian = self._linearize(lambda u: mesh.rate(t, u, args), mesh.decode(a), tau)
        galerkin = mesh.project(rate)
        if isinstance(self.tau, AbstractModelTau):
            fine = self.tau.fine_rate(mesh, rate, galerkin, tau)
        else:
            fine = mesh.fine_scales(rate, galerkin)
        return galerkin, mesh.project(jacobian(fine))

    def fine_state(self, t: ArrayLike, a: Coordinates, args: Args) -> PyTree:
        if isinstance(self.tau, AbstractModelTau):
            return self.tau.fine_state(self, t, a, self._along_field_bases(args))
        return _fine_state(self, t, a, args)

    def for_step(self, scheme: AbstractScheme, step: Step, args: Args) -> Self:
        if not isinstance(self.tau, AbstractModelTau):
            return self
        return with_fields(self, tau=self.tau.for_step(self, scheme, step, args))

    @classmethod
    def suited_to(
        cls, rhs: RightHandSide, space: Any, seen: ReferenceSnapshot, **settings: Any
    ) -> Self:
        exact = has_tangent(lambda y: rhs(jnp.asarray(seen.t, float), y, seen.args), seen.y)
        return cls(rhs, space, tangent="exact" if exact else "finite-difference", **settings)

    def _tau_at(self, t: ArrayLike, a: Coordinates, args: Args) -> Array:
        if isinstance(self.tau, AbstractModelTau):
            return self._check_tau(self.tau.at(self, t, a, args))
        if callable(self.tau):
            return self._check_tau(jnp.asarray(watched(self.tau, t, a, args)))
        return self.tau

    def _linearize(
        self, function: Callable[[PyTree], PyTree], u: PyTree, tau: Array
    ) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        if self.tangent == "exact":
            if not has_tangent(function, u):
                raise TypeError(
                    "APG needs the right-hand side's jvp, which custom_vjp and callbacks do not "
                    'have. Pass tangent="finite-difference" to APG.'
                )
            return jax.linearize(function, u)
        epsilon = self.epsilon or _default_epsilon(tau, jax.tree.leaves(u)[0].dtype)
        value = function(u)

        def difference(v: PyTree) -> PyTree:
            shifted = function(combine((1, epsilon), (u, v)))
            return combine((1 / epsilon,), (subtract(shifted, value),))

        return value, difference

    def _check_tau(self, tau: Array) -> Array:
        rank = self.space.rank
        if tau.shape not in ((), (rank,), (rank, rank)):
            raise ValueError(
                f"tau has shape {tau.shape}. With {rank} modes it must be a scalar, or have shape "
                f"({rank},) or ({rank}, {rank})."
            )
        if not is_traced(tau) and eqx.is_array(self.tau):
            values = np.asarray(tau)
            if not np.isfinite(values).all() or (values.ndim < 2 and (values < 0).any()):
                raise ValueError(f"tau is a length of time: finite and not negative, not {values}.")
        return tau


def _fine_state(rom: APG, t: ArrayLike, z: Coordinates, args: Args) -> PyTree:
    """τ Π′R. A sample knows that only on its stencil, so this takes a rate on the whole mesh."""
    mesh: AbstractMesh = WholeMesh(rom.rhs, rom.basis)
    a, patch = rom.enter(z)
    if rom.within is not None:
        mesh = TangentMesh(mesh, rom.space, patch, a)
    tau = rom.on(mesh)._tau_at(t, a, args)
    if jnp.ndim(tau):
        raise ValueError(
            "A tau for each mode, or a matrix, scales the memory term and models no fine scales. "
            "Use basis.decode, a scalar tau, or jaxrom.tuning.fit_fine_scales."
        )
    rate = mesh.rate(t, mesh.decode(a), args)
    return combine((tau,), (mesh.fine_scales(rate, mesh.project(rate)),))


def _default_epsilon(tau: Array, dtype: Any) -> Array:
    """With ε = c τ, the memory term errs by about c of itself, and by round-off over c of R."""
    length, part = jax.lax.stop_gradient(jnp.max(abs(tau))), jnp.finfo(dtype).eps ** 0.2
    return part * jnp.where(length > 0, length, 1)
