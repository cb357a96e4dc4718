"""A model's error, from its gap to a richer model of the same problem."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxrom.analysis.errors import safe_sqrt
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.validation.numbers import namespace_of, on_host
from jaxrom.validation.start import Start

Paths = Inexact[Array, "*members times _"]


class ErrorEstimator(Kind):
    """Turns the paths a of a model and z of its companion into the first one's error.

    For each variable, with ‖·‖ its norm over all saved times,

        error² = (‖V(a − z)‖² + ‖V z_tail‖² + lost²) / ‖V(z − z̄)‖² + offset².

    The gap alone misses what both models lack, and the other three terms stand for that.

    Attributes:
        grams: VᴴMV on the entries of each variable that moves, for the larger of the two bases.
        offset: What the other terms miss of the model's true error on the held-out data. It is
            about the companion's own error, unless that is as large as the model's.
        tail: The first of its last modes, which the training runs hardly use. A solution that
            fills them is running out of modes.
        seen_loss: The most that it lost of a training run's initial state, which `offset`
            includes. Any more is taken to last, and to lie all in one variable.
    """

    grams: Inexact[Array, "variables k k"]
    offset: Float[Array, " variables"]
    tail: int
    seen_loss: Float[Array, ""]


class Companion(Kind):
    """A richer model with its step and scheme, against which a `Reduction` estimates its error.

    Attributes:
        error: Its own validation error.
        blind: True if no second model could be had, so that this is the first at a finer step. It
            then knows nothing outside what was validated.
        seconds: The time that it took to find.
    """

    rom: AbstractReducedModel
    dt: float
    scheme: AbstractScheme
    gauge: ErrorEstimator  # Released under this name.
    error: float
    blind: bool
    seconds: float

    def __str__(self) -> str:
        if self.blind:
            return (
                "no second model was found (in the budget, if one was set), so it is infinite "
                "outside what was validated"
            )
        return f"from a model with K = {self.rom.space.rank}, whose error is {self.error:.2g}"


@tuned_jit
def worst_error(
    estimator: ErrorEstimator,
    start: Start,
    model: Paths,
    companion: Paths,
    trusted: Bool[Array, "*members"],
) -> Float[Array, "*members"]:
    """That of the worst variable. It is inf where a solve failed, or is not to be trusted."""
    trusted &= jnp.isfinite(model).all((-2, -1)) & jnp.isfinite(companion).all((-2, -1))
    z0 = widened(jnp.nan_to_num(companion[..., :1, :]), estimator.grams.shape[-1])[..., 0, :]
    lost = start.lost**2 + jnp.sum(abs(start.coordinates - z0) ** 2, axis=-1)
    seen = seen_squares(estimator, model, companion, jnp.maximum(lost - estimator.seen_loss**2, 0))
    error = safe_sqrt(seen + estimator.offset**2).max(axis=-1)
    return jnp.where(trusted & jnp.isfinite(error), error, jnp.inf)


def seen_squares(
    estimator: ErrorEstimator, model: Paths, companion: Paths, lost: Float[ArrayLike, "*members"]
) -> Float[Array, "*members variables"]:
    """error² without `offset`. `lost` is the square of what is lost at each time.

    NumPy arrays stay on the host, where nothing need be compiled.
    """
    xp, grams, first = namespace_of(model), on_host(estimator.grams), estimator.tail
    a, z = (widened(xp.nan_to_num(path), grams.shape[-1]) for path in (model, companion))
    gap, tail = _squares(grams, a - z), _squares(grams[:, first:, first:], z[..., first:])
    fluctuation = _squares(grams, z - z.mean(axis=-2, keepdims=True))
    missed = gap + tail + z.shape[-2] * xp.asarray(lost)[..., None]
    return missed / xp.maximum(fluctuation, jnp.finfo(gap.dtype).tiny)


def widened(path: Paths, rank: int) -> Paths:
    """Both bases are leading modes of one POD, so the smaller has zeros for the rest."""
    return namespace_of(path).pad(path, [(0, 0)] * (path.ndim - 1) + [(0, rank - path.shape[-1])])


def _squares(
    grams: Inexact[Array, "variables k k"], path: Paths
) -> Float[Array, "*members variables"]:
    """Σ zᴴ G z over the times."""
    product = np.matmul if isinstance(path, np.ndarray) else matmul
    return (grams * product(path.mT, path.conj())[..., None, :, :]).sum(axis=(-2, -1)).real
