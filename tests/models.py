"""Small models that many tests share."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxrom

EXPLICIT = [jaxrom.Euler, jaxrom.SSPRK3, jaxrom.RK4]
IMPLICIT = [jaxrom.ImplicitEuler, jaxrom.CrankNicolson, jaxrom.BDF2, jaxrom.BDF3]

SIZE = 24
X = 2 * np.pi * np.arange(SIZE) / SIZE
Y0 = 1 + np.sin(X) + 0.3 * np.cos(2 * X)
TS = np.linspace(0, 1, 11)
VISCOSITY = 0.1


def burgers(t, y, viscosity):
    """Smooth, non-linear and time-dependent: viscous Burgers with a forcing."""
    dx = 2 * np.pi / SIZE
    left, right = jnp.roll(y, 1), jnp.roll(y, -1)
    diffusion = viscosity * (left - 2 * y + right) / dx**2
    return (left**2 - right**2) / (4 * dx) + diffusion + 0.2 * jnp.sin(X + 3 * t)


@functools.cache
def burgers_run(viscosity=VISCOSITY, saves=41):
    return jaxrom.solve(burgers, Y0, np.linspace(0, 1, saves), dt=0.005, args=viscosity)


def spd_matrix(rng, size):
    factor = rng.standard_normal((size, size))
    return factor @ factor.T / size + np.eye(size)
