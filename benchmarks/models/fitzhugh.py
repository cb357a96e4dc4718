"""FitzHugh-Nagumo as in Chaturantabut & Sorensen (2010), with a stimulus at x = 0."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def fitzhugh(n: int = 1024) -> Model:
    """The parameter is ε."""
    dx = 1 / (n - 1)

    def rhs(t: float, y: Float[Array, "2 n"], eps: float) -> Float[Array, "2 n"]:
        v, w = y
        stimulus = 50000 * t**3 * jnp.exp(-15 * t)
        p = jnp.concatenate([v[1:2] + 2 * dx * stimulus, v, v[-2:-1]])
        vxx = (p[2:] - 2 * v + p[:-2]) / dx**2
        return jnp.stack(
            [eps * vxx + (v * (v - 0.1) * (1 - v) - w + 0.05) / eps, 0.5 * v - 2 * w + 0.05]
        )

    return Model(
        rhs,
        jnp.zeros((2, n)),
        np.linspace(0, 8, 201),
        3.2e-5 * (1024 / n) ** 2,
        [0.013, 0.014, 0.015, 0.016, 0.017],
        0.0155,
        outside=0.008,
        variables=("v", "w"),
    )
