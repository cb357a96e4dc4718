"""A memory length that the model finds for itself, after Parish and Duraisamy (2017)."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrom.analysis.stability import real_stability_limit
from jaxrom.basis import Basis
from jaxrom.basis.space import AbstractSpace, Inner, Patch
from jaxrom.core.inputs import as_inexact, is_traced
from jaxrom.core.tangents import linearize
from jaxrom.core.trees import as_real_vector, stop_gradient, with_fields
from jaxrom.core.types import Args
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step
from jaxrom.projection import APG
from jaxrom.projection.apg import AbstractModelTau
from jaxrom.projection.tangent_mesh import TangentMesh

# The memory length of a model with half the modes, over that of the whole model.
_RATIO = 2.0
_POWER_ITERATIONS = 5
# The part of the stable step that the memory term may use. The rest is left for Galerkin's term,
# and for what so few iterations miss.
_SHARE = 0.5


class DynamicTau(AbstractModelTau):
    """A τ that needs no data and no tuning: the one at which two resolutions agree.

    Let G and C be the Galerkin and memory terms, and Ĝ and Ĉ those of the model cut to the leading
    half of its modes. On those modes G + τ C = Ĝ + 2τ Ĉ should hold, and τ is its least-squares
    solution, clipped to [0, limit]. A rate costs twice as much as with a fixed τ.

    ```python
    apg = jaxrom.APG(rhs, basis, tau=jaxrom.tuning.DynamicTau())
    small = jaxrom.solve(apg, basis.encode(y0), ts, dt=dt, args=mu)
    ```

    Args:
        limit: The largest τ. With None, each step of an explicit scheme works out the τ that is
            stable for it, from the spectral radius ρ of ∂C/∂a. Anywhere else it is 1/√ρ.
    """

    limit: Float[Array, ""] | None

    def __init__(self, limit: ArrayLike | None = None) -> None:
        self.limit = None if limit is None else as_inexact(limit, "limit")
        if self.limit is None:
            return
        is_number = self.limit.ndim == 0 and not jnp.iscomplexobj(self.limit)
        if not is_number or not (is_traced(self.limit) or 0 <= self.limit < np.inf):
            raise ValueError(
                f"limit is the largest tau: one finite number that is not negative, not {limit}. "
                "Leave it out to have the step's own stable tau."
            )

    def at(self, rom: APG, t: ArrayLike, a: Inner, args: Args) -> Float[Array, ""]:
        limit = self.limit
        if limit is None:
            limit = _over(1.0, jnp.sqrt(_stiffness(rom, t, a, args, jnp.zeros(()))))
        half = _LeadingHalf(rom.basis, _leading_half(rom))
        cut = rom.on(TangentMesh(rom.mesh, half, None, a))
        galerkin, memory = rom.terms(t, a, args, limit)
        cut_galerkin, cut_memory = cut.terms(t, a, args, limit)
        missing = half.embed(galerkin - cut_galerkin, None)
        supplied = half.embed(_RATIO * cut_memory - memory, None)
        # In the unit of the larger, the squares can neither overflow nor vanish.
        unit = _over(1.0, jax.lax.stop_gradient(abs(supplied).max()))
        missing, supplied = unit * missing, unit * supplied
        tau = _over(jnp.vdot(supplied, missing).real, jnp.vdot(supplied, supplied).real)
        return jnp.clip(tau, 0, limit.astype(tau.dtype))

    def for_step(self, rom: APG, scheme: AbstractScheme, step: Step, args: Args) -> Self:
        if self.limit is not None:
            return self
        stiffness = _stiffness(rom, step.t, step.history[0], args, step.dt)
        reach = real_stability_limit(scheme)
        if reach == np.inf:
            return with_fields(self, limit=_over(1.0, jnp.sqrt(stiffness)))
        return with_fields(self, limit=_over(_SHARE * reach, step.dt * stiffness))


class _LeadingHalf(AbstractSpace):
    """The coordinates of a model with the rest held at zero."""

    basis: Basis
    kept: Array

    @property
    def rank(self) -> int:
        return len(self.kept)

    def embed(self, a: Inner, patch: Patch) -> Inner:
        return jnp.where(self.kept, a, 0)

    def locate(self, z: Inner, patch: Patch) -> Inner:
        return self.embed(z, patch)

    def pull(self, a: Inner, patch: Patch, change: Inner) -> Inner:
        return self.embed(change, patch)


def _leading_half(rom: APG) -> Array:
    ranks = rom.basis.ranks if rom.within is None else (rom.space.rank,)
    return jnp.asarray(np.concatenate([np.arange(rank) < rank / 2 for rank in ranks]))


def _stiffness(rom: APG, t: ArrayLike, a: Inner, args: Args, tau: Array) -> Float[Array, ""]:
    """The spectral radius of ∂C/∂a, by the power method."""
    rom, t, a, args = stop_gradient((rom, t, a, args))
    point, restore = as_real_vector(a)
    _, tangent = linearize(
        lambda x: as_real_vector(rom.terms(t, restore(x), args, tau)[1])[0], point
    )
    start = np.random.default_rng(0).standard_normal(point.size)
    return _power_method(tangent, jnp.asarray(start / np.linalg.norm(start), point.dtype))


def _power_method(operator: Callable[[Array], Array], start: Array) -> Float[Array, ""]:
    def iterate(vector: Array, _: None) -> tuple[Array, Array]:
        image = operator(vector)
        growth = jnp.linalg.norm(image)
        return image * _over(1.0, growth), growth

    return jax.lax.scan(iterate, start, length=_POWER_ITERATIONS)[1][-1]


def _over(top: ArrayLike, bottom: Array) -> Array:
    """The quotient, or 0 where there is nothing to divide by: there τ has no effect."""
    is_zero = bottom < jnp.finfo(bottom.dtype).tiny
    return jnp.where(is_zero, 0, top / jnp.where(is_zero, 1, bottom))
