"""2D inviscid Burgers, upwind: the usual test of local bases."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def shock2d(n: int = 128) -> Model:
    """The parameter is the pair (inflow, exponent of the source)."""
    h = 100 / n
    x = (np.arange(n)[:, None] + 0.5) * h

    def rhs(t: float, q: Float[Array, "2 n n"], mu: tuple[float, float]) -> Float[Array, "2 n n"]:
        west = jnp.pad(q, ((0, 0), (1, 0), (0, 0)))[:, :-1].at[0, 0].set(mu[0])
        south = jnp.pad(q, ((0, 0), (0, 0), (1, 0)))[:, :, :-1]
        rate = -(q[0] * q - west[0] * west + q[1] * q - south[1] * south) / (2 * h)
        return rate.at[0].add(0.02 * jnp.exp(mu[1] * x))

    train = [(a, b) for a in (4.25, 4.875, 5.5) for b in (0.015, 0.0225, 0.03)]
    return Model(
        rhs,
        jnp.ones((2, n, n)),
        np.linspace(0, 25, 201),
        0.0625,
        train,
        (4.56, 0.019),
        outside=(6.5, 0.019),
        variables=("u", "v"),
    )
