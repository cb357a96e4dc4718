"""The Brusselator on a 128 × 128 grid with closed walls. The parameter is the feed b."""

import jax.numpy as jnp
import numpy as np

import jaxrom

CELLS = 128
x, y = np.meshgrid(*2 * [(np.arange(CELLS) + 0.5) / CELLS])


def laplacian(field: jnp.ndarray) -> jnp.ndarray:
    p = jnp.pad(field, 1, mode="edge")
    return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * field) * CELLS**2


def rhs(t: float, state: dict, b: float) -> dict:
    u, v = state["u"], state["v"]
    reaction = u**2 * v - b * u
    return {"u": 0.02 * laplacian(u) + 1 - u + reaction, "v": 0.02 * laplacian(v) - reaction}


problem = jaxrom.Problem(
    rhs,
    y0={"u": 0.5 + y, "v": 1 + 3 * x},
    ts=np.linspace(0, 12, 121),
    dt=8e-4,  # Diffusion allows up to 9.6e-4.
    train_args=[2.0, 2.2, 2.4, 2.6, 2.8],
    test_args=[2.5],
    cells={"u": np.arange(x.size).reshape(x.shape), "v": np.arange(x.size).reshape(x.shape)},
)
