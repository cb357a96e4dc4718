"""2D Navier-Stokes, vorticity form, pseudo-spectral: a vortex merger."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.models.model import Model


def vortex(n: int = 128) -> Model:
    """The parameter is the viscosity ν."""
    x, y = np.meshgrid(*2 * [2 * np.pi * np.arange(n) / n], indexing="ij")
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    k2 = kx**2 + ky**2
    inverse = np.where(k2 > 0, 1 / np.maximum(k2, 1), 0)
    keep = (abs(kx) < n / 3) & (abs(ky) < n / 3)

    def rhs(t: float, w: Float[Array, "n n"], nu: float) -> Float[Array, "n n"]:
        wh = jnp.fft.rfft2(w)
        psi = wh * inverse
        u, v = jnp.fft.irfft2(1j * ky * psi), jnp.fft.irfft2(-1j * kx * psi)
        wx, wy = jnp.fft.irfft2(1j * kx * wh), jnp.fft.irfft2(1j * ky * wh)
        return jnp.fft.irfft2(-jnp.fft.rfft2(u * wx + v * wy) * keep - nu * k2 * wh)

    w0 = sum(
        np.exp(-np.pi * ((x - c) ** 2 + (y - np.pi) ** 2)) for c in (0.75 * np.pi, 1.25 * np.pi)
    )
    return Model(
        rhs,
        jnp.asarray(w0),
        np.linspace(0, 20, 101),
        0.02,
        [1e-3, 1.5e-3, 2e-3, 3e-3, 4e-3],
        2.5e-3,
        outside=2.5e-4,
    )
