"""The forms that τ takes, and the numbers that an optimiser moves for each."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrom.core.inputs import as_args, as_inexact
from jaxrom.core.kinds import Kind
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args
from jaxrom.runtime.stale import watched
from jaxrom.tuning.dynamic import DynamicTau


class ParametricTau(Kind):
    """A memory length that depends on the parameters: log τ = log τ₀ + W z.

    z holds the numbers in `args`, shifted and scaled by their mean and spread in `train_args`.
    W starts at zero, and `tune` fits both τ₀ and W.

    Args:
        tau: τ₀: a positive scalar, or one for each mode.
        train_args: The `args` of the training trajectories.
    """

    log_tau: Float[Array, "*modes"]
    slopes: Float[Array, "*modes parameters"]
    mean: tuple[float, ...] = eqx.field(static=True)
    spread: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, tau: ArrayLike, train_args: Sequence[Any]) -> None:
        tau = as_inexact(tau, "tau")
        if tau.ndim > 1 or not (tau > 0).all():
            raise ValueError(f"tau must be a positive scalar or vector, not {tau}.")
        rows = [numbers_in(args) for args in train_args]
        if len({row.size for row in rows}) != 1 or rows[0].size == 0:
            raise ValueError(
                "train_args must list the args of each trajectory, all with the same numbers in "
                "them: [run.args for run in runs]."
            )
        table = np.array(rows, float)
        self.log_tau = jnp.log(tau)
        self.slopes = jnp.zeros((*tau.shape, table.shape[1]), tau.dtype)
        self.mean = tuple(table.mean(axis=0).tolist())
        self.spread = tuple(np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1).tolist())

    def __call__(self, t: ArrayLike, a: Array, args: Args) -> Float[Array, "*modes"]:
        z = (numbers_in(args) - jnp.array(self.mean)) / jnp.array(self.spread)
        return jnp.exp(self.log_tau + self.slopes @ z)


def numbers_in(args: Args) -> Array:
    return ravel_pytree(eqx.filter(as_args(args), eqx.is_array_like))[0]


class ScaledTau(Kind):
    """A τ module times a factor: what `tune` makes of one that blows up as given."""

    module: Callable[..., Array]
    factor: Float[Array, ""]

    def __call__(self, t: ArrayLike, a: Array, args: Args) -> Array:
        return self.factor * watched(self.module, t, a, args)


class TauEncoding(eqx.Module):
    """Maps parameters of order 1 to τ. `fixed` is a module's settings, or a matrix's units."""

    fixed: Any
    factor: Float[Array, ""]
    form: str = eqx.field(static=True)

    def __call__(self, parameters: PyTree) -> Any:
        if self.form == "module":
            return ScaledTau(eqx.combine(parameters, self.fixed), self.factor)
        if self.form == "limit":
            return with_fields(self.fixed, limit=self.factor * jnp.exp(parameters))
        if self.form == "matrix":
            logs, coupling = parameters
            return self.factor * (jnp.diag(jnp.exp(logs)) + self.fixed * coupling)
        return self.factor * jnp.exp(parameters)

    def final(self, parameters: PyTree) -> Any:
        """τ in the form that it was given, if it can be."""
        tau = self(parameters)
        return tau.module if self.form == "module" and self.factor == 1 else tau


def encode(tau: Any, dt: float, is_moved: PyTree) -> tuple[PyTree, TauEncoding]:
    """Lengths of time are moved as logarithms, which keeps them positive and the steps relative."""
    one = jnp.ones(())
    if isinstance(tau, DynamicTau) and tau.limit is not None:
        return jnp.log(tau.limit), TauEncoding(tau, one, "limit")
    if not eqx.is_array(tau):
        parameters, settings = eqx.partition(tau, is_moved)
        return parameters, TauEncoding(settings, one, "module")
    lengths = jnp.diag(tau).real if tau.ndim == 2 else tau
    # A logarithm cannot leave zero, so such entries start from the cruder rule, a part of Δt.
    lengths = jnp.where(lengths > 0, lengths, dt / 10)
    if tau.ndim < 2:
        return jnp.log(lengths), TauEncoding(None, one, "lengths")
    # In these units, a change of ε in every coupling alters τ by about as much as ε in every log.
    units = lengths.mean() / np.sqrt(len(tau))
    return (jnp.log(lengths), (tau - jnp.diag(lengths)) / units), TauEncoding(units, one, "matrix")
