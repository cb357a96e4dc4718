"""The lid-driven cavity on a staggered grid, with a pressure projection. The parameter is Re."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.models.model import Model


def cavity(n: int = 48) -> Model:
    second = np.diag(np.r_[-1, [-2] * (n - 2), -1]) + np.eye(n, k=1) + np.eye(n, k=-1)
    eigenvalues, vectors = np.linalg.eigh(n**2 * second)
    divisor = eigenvalues[:, None] + eigenvalues
    divisor[-1, -1] = np.inf  # The pressure is fixed only up to a constant.
    ends_x, ends_y = ((1, 1), (0, 0)), ((0, 0), (1, 1))

    def d(f: Array, axis: int) -> Array:
        return n * jnp.diff(f, axis=axis)

    def laplacian(f: Array) -> Array:
        return d(d(f, 0), 0)[:, 1:-1] + d(d(f, 1), 1)[1:-1]

    def rhs(t: float, state: dict[str, Array], re: float) -> dict[str, Array]:
        u, v = jnp.pad(state["u"], ends_x), jnp.pad(state["v"], ends_y)
        u, v = jnp.hstack([-u[:, :1], u, 2 - u[:, -1:]]), jnp.vstack([-v[:1], v, -v[-1:]])
        uv = (u[:, 1:] + u[:, :-1]) * (v[1:] + v[:-1]) / 4
        fu = laplacian(u) / re - d((u[1:, 1:-1] + u[:-1, 1:-1]) ** 2 / 4, 0) - d(uv[1:-1], 1)
        fv = laplacian(v) / re - d((v[1:-1, 1:] + v[1:-1, :-1]) ** 2 / 4, 1) - d(uv[:, 1:-1], 0)
        divergence = d(jnp.pad(fu, ends_x), 0) + d(jnp.pad(fv, ends_y), 1)
        p = vectors @ (vectors.T @ divergence @ vectors / divisor) @ vectors.T
        return {"u": fu - d(p, 0), "v": fv - d(p, 1)}

    y0 = {"u": jnp.zeros((n - 1, n)), "v": jnp.zeros((n, n - 1))}
    return Model(rhs, y0, np.linspace(0, 20, 101), 5e-3, [100.0, 200.0, 350.0, 550.0, 800.0], 450.0)
