"""Heat in a wall of insulation and metal, whose conductivities differ a thousandfold: stiff.

The left face starts hot and is heated in cycles; the right radiates. The parameter is the heating.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom

CELLS = 60
faces = np.arange(1, CELLS) / CELLS
conductivity = np.where(abs(faces - 0.5) < 0.2, 0.1, 100.0)


def rhs(t: float, temperature: jax.Array, heating: float) -> jax.Array:
    mean = (temperature[1:] + temperature[:-1]) / 2
    inside = -conductivity * mean * jnp.diff(temperature) * CELLS
    heated, radiated = heating * jnp.sin(t) ** 2, 0.2 * (temperature[-1] ** 4 - 1)
    flux = jnp.concatenate([jnp.array([heated]), inside, jnp.array([radiated])])
    return -jnp.diff(flux) * CELLS


problem = jaxrom.Problem(
    rhs,
    y0=1 + np.exp(-np.arange(CELLS) / 4),
    ts=np.linspace(0, 10, 101),
    dt=0.01,  # An explicit scheme would need 1e-6.
    scheme=jaxrom.BDF2(),
    train_args=[0.5, 1.0, 1.5, 2.0],
    test_args=[1.25],
)
