"""A reacting plume in a vortex, by finite volumes on triangles. The parameter is the spin."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

import jaxrom

grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 103)]), axis=-1)
grid[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.002, 0.002, (101, 101, 2))
mesh = scipy.spatial.Delaunay(grid.reshape(-1, 2))
corners = mesh.points[mesh.simplices]
centres, areas = corners.mean(axis=1), abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
left, side = np.nonzero(mesh.neighbors > np.arange(len(areas))[:, None])
right, start, end = mesh.neighbors[left, side], corners[left, side - 2], corners[left, side - 1]
flow = (np.sin(np.pi * end).prod(axis=1) - np.sin(np.pi * start).prod(axis=1)) / np.pi
conductance = np.hypot(*(end - start).T) / np.hypot(*(centres[right] - centres[left]).T)
source = np.exp(-np.sum((centres - [0.3, 0.5]) ** 2, axis=1) / 0.02)


def rhs(t: float, c: jax.Array, spin: float) -> jax.Array:
    upwind = jnp.where(flow > 0, c[left], c[right])
    flux = spin * flow * upwind - 0.01 * conductance * (c[right] - c[left])
    gain = jax.ops.segment_sum(flux, right, c.size) - jax.ops.segment_sum(flux, left, c.size)
    return gain / areas + source * (1 + jnp.sin(3 * t)) - 2 * c**2


problem = jaxrom.Problem(
    rhs,
    y0=np.zeros(len(areas)),
    ts=np.linspace(0, 5, 101),
    dt=5e-4,  # The smallest cells allow up to 6.4e-4.
    train_args=[0.4, 0.55, 0.7, 0.85, 1.0],
    test_args=[0.62],
    weights=areas,
)
