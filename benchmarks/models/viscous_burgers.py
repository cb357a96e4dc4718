"""A sine wave that steepens into a thin travelling front. The parameter is the viscosity."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.models.model import Model


def viscous_burgers(n: int = 512) -> Model:
    def rhs(t: float, u: Array, nu: float) -> Array:
        left, right = jnp.roll(u, 1), jnp.roll(u, -1)
        return -(right**2 - left**2) * n / 4 + nu * (left - 2 * u + right) * n**2

    y0 = jnp.asarray(0.5 + np.sin(2 * np.pi * np.arange(n) / n))
    return Model(rhs, y0, np.linspace(0, 1, 201), 1e-4, [0.003, 0.0045, 0.007, 0.01], 0.0055)
