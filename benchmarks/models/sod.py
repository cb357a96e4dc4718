"""Sod's tube, Rusanov flux with the local wave speed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def sod(n: int = 2000, global_speed: bool = False) -> Model:
    """The parameter is the pressure on the left, which acts through y0 only."""
    dx, gamma = 1 / n, 1.4
    x = (np.arange(n) + 0.5) * dx

    def rhs(t: float, q: Float[Array, "3 n"], args: float) -> Float[Array, "3 n"]:
        q = jnp.pad(q, ((0, 0), (1, 1)), mode="edge")
        rho, m, e = q
        u = m / rho
        p = (gamma - 1) * (e - 0.5 * m * u)
        f = jnp.stack([m, m * u + p, (e + p) * u])
        speed = jnp.abs(u) + jnp.sqrt(gamma * p / rho)
        a = jnp.max(speed) if global_speed else jnp.maximum(speed[:-1], speed[1:])
        flux = 0.5 * (f[:, :-1] + f[:, 1:]) - 0.5 * a * (q[:, 1:] - q[:, :-1])
        return -(flux[:, 1:] - flux[:, :-1]) / dx

    def y0(p_left: float) -> Float[Array, "3 n"]:
        rho, p = jnp.where(x < 0.5, 1.0, 0.125), jnp.where(x < 0.5, p_left, 0.1)
        return jnp.stack([rho, 0 * rho, p / (gamma - 1)])

    return Model(
        rhs,
        y0,
        np.linspace(0, 0.2, 101),
        1e-4,
        [0.8, 0.9, 1.0, 1.1, 1.2],
        1.05,
        outside=2.0,
        variables=("rho", "m", "E"),
    )
