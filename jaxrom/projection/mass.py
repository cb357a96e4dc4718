"""The mass matrix of a reduced `DAE`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from jaxrom.basis import Basis
from jaxrom.core.kinds import Kind
from jaxrom.core.types import Args, Coordinates
from jaxrom.dynamics.dae import Mass, MassAsRate, times_mass
from jaxrom.projection.evaluator import AbstractEvaluator


class ConstraintGuesses(Kind):
    """The training runs' first coordinates, and which of those have no time derivative.

    A sampled constraint holds only near the data, so Newton's method must start there.
    """

    starts: Inexact[Array, "runs k"]
    is_algebraic: Bool[Array, " k"]

    def nearest(self, a: Coordinates, rate: Callable[[Coordinates], Coordinates]) -> Coordinates:
        """`a` with its own algebraic part or a run's, whichever leaves the least residual."""
        guesses = jnp.where(self.is_algebraic, jnp.vstack([a, self.starts.astype(a.dtype)]), a)
        residuals = jnp.where(self.is_algebraic, abs(jax.lax.map(rate, guesses)), 0).sum(axis=1)
        return guesses[jnp.argmin(jnp.nan_to_num(residuals, nan=jnp.inf))]


class ReducedMass(eqx.Module):
    """The full model's mass, and how to project it.

    Attributes:
        fold: Gives V⁺M V at a cost free of N. Without it, each solve takes K products with M.
        images: In a model that is bound to its `args`, what M makes of each mode.
    """

    function: Mass
    fold: AbstractEvaluator | None = None
    images: Inexact[Array, "k rows"] | None = None
    guesses: ConstraintGuesses | None = None

    def of_modes(self, basis: Basis, args: Args) -> Any:
        """M V, as states."""
        return jax.lax.map(lambda mode: times_mass(self.function, mode, args), basis.modes)

    def projected(self, basis: Basis, args: Args) -> Inexact[Array, "k k"]:
        """(V⁺M V)ᵀ."""
        if self.fold is None:
            return basis.project(self.of_modes(basis, args))
        fold = self.fold.reading(MassAsRate(self.function)).bind(args)
        units = jnp.eye(basis.rank, dtype=basis.blocks[0].modes.dtype)
        _, tangent = jax.linearize(
            lambda a: fold.project(fold.rate(0.0, fold.decode(a), args)), 0 * units[0]
        )
        return jax.vmap(tangent)(units)

    def with_images(self, images: Inexact[Array, "k rows"] | None) -> Self:
        return dataclasses.replace(self, images=images)
