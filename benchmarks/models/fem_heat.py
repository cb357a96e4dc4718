"""Non-linear heat flow on P1 triangles, with the consistent mass matrix solved by CG."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def fem_heat(n: int = 64, lumped: bool = False) -> Model:
    """The parameter is μ in u̇ = div(k(u) grad u) − (exp(μu) − 1) / μ + f."""
    x, y = (a.ravel() for a in np.meshgrid(*2 * [np.linspace(0, 1, n + 1)], indexing="ij"))
    node = np.arange(x.size).reshape(n + 1, n + 1)
    a, b, c, d = (s.ravel() for s in (node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]))
    tri = np.concatenate([np.stack([a, b, c], 1), np.stack([a, c, d], 1)])
    corners = np.stack([np.ones(tri.shape), x[tri], y[tri]], -1)
    area = abs(np.linalg.det(corners)) / 2
    grads = np.linalg.inv(corners)[:, 1:]
    stiffness = area[:, None, None] * np.einsum("edi,edj->eij", grads, grads)
    local = area[:, None, None] * (1 + np.eye(3)) / 12
    entries = (np.repeat(tri, 3, 1).ravel(), np.tile(tri, 3).ravel())
    assembled = scipy.sparse.coo_matrix((local.ravel(), entries)).tocsr()
    mass, diagonal = sparse.BCOO.from_scipy_sparse(assembled), np.asarray(assembled.sum(1)).ravel()
    source = 10 * np.exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / 0.02)

    def rhs(t: float, u: Float[Array, " nodes"], mu: float) -> Float[Array, " nodes"]:
        ue = u[tri]
        k = 0.005 * (1 + ue.mean(1) ** 2)
        fluxes = k[:, None] * jnp.einsum("eij,ej->ei", stiffness, ue)
        diffusion = jax.ops.segment_sum(fluxes.ravel(), tri.ravel(), u.size)
        load = mass @ (source - (jnp.exp(mu * u) - 1) / mu) - diffusion
        if lumped:
            return load / diagonal
        return jax.scipy.sparse.linalg.cg(lambda v: mass @ v, load, tol=1e-8)[0]

    return Model(
        rhs,
        jnp.zeros(x.size),
        np.linspace(0, 1, 101),
        4e-3 if lumped else 1e-3,
        [2.0, 2.5, 3.0, 4.0, 5.0],
        3.5,
        outside=10.0,
    )
