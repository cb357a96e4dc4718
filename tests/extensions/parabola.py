import jax
import jax.numpy as jnp

from jaxrom import Basis
from jaxrom.spaces import AbstractSpace


class Parabola(AbstractSpace):
    """The last mode follows the others: z = (a, Σ cᵢ aᵢ²)."""

    basis: Basis
    curvatures: jax.Array

    @property
    def rank(self):
        return len(self.curvatures)

    def embed(self, a, patch):
        return jnp.append(a, self.curvatures @ a**2)

    def locate(self, z, patch):
        return z[:-1]
