"""The 2D wave equation in a box with fixed walls, from a Gaussian pulse."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxrom
from benchmarks.models.model import Model

Fields = dict[str, Float[Array, "n n"]]


def wave(n: int = 180) -> Model:
    """The parameter is the wave speed."""
    h = 1 / (n + 1)
    x, y = np.meshgrid(*2 * [h * np.arange(1, n + 1)], indexing="ij")

    def rhs(t: float, state: Fields, c: float) -> Fields:
        p = jnp.pad(state["u"], 1)
        laplacian = (
            p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * state["u"]
        ) / h**2
        return {"u": state["v"], "v": c**2 * laplacian}

    y0 = {"u": jnp.exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / (2 * 0.05**2)), "v": jnp.zeros((n, n))}
    return Model(
        rhs,
        y0,
        np.linspace(0, 1, 101),
        2e-3,
        [0.8, 0.9, 1.0, 1.1, 1.2],
        1.05,
        scheme=jaxrom.RK4(),
        outside=2.0,
    )
