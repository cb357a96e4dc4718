"""Inviscid Burgers with a moving shock, Godunov."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def rewienski(n: int = 4096) -> Model:
    """The parameter is the pair (inflow, exponent of the source)."""
    dx = 100 / n
    x = (np.arange(n) + 0.5) * dx

    def rhs(t: float, u: Float[Array, " n"], mu: tuple[float, float]) -> Float[Array, " n"]:
        padded = jnp.concatenate([jnp.array([mu[0]]), u, u[-1:]])
        left, right = padded[:-1], padded[1:]
        flux = 0.5 * jnp.maximum(jnp.maximum(left, 0) ** 2, jnp.minimum(right, 0) ** 2)
        return -jnp.diff(flux) / dx + 0.02 * jnp.exp(mu[1] * x)

    train = [(a, b) for a in (4.25, 4.875, 5.5) for b in (0.015, 0.0225, 0.03)]
    return Model(rhs, jnp.ones(n), np.linspace(0, 35, 176), 2.5e-3, train, (4.56, 0.019))
