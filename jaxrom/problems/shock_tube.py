"""Sod's shock tube: the 1D Euler equations with a first-order Roe flux, between two walls."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.inputs import positive_integer
from jaxrom.core.types import Args
from jaxrom.integrate import SSPRK3
from jaxrom.problems.problem import Problem

GAMMA = 1.4


def sod(
    cells: int = 1000,
    left: Sequence[float] = (1.0, 0.0, 1.0),
    right: Sequence[float] = (0.125, 0.0, 0.1),
    *,
    frozen_dissipation: bool = False,
) -> Problem:
    """The tube [0, 1] over t ∈ [0, 1], saved every 0.001. The state's rows are ρ, ρu and ρE.

    Args:
        cells: The number of cells. The step is 0.5 / cells, or less for faster waves than Sod's.
        left: Density, velocity and pressure for x < 0.5.
        right: The same for x > 0.5.
        frozen_dissipation: Hold Roe's matrix |A| fixed in derivatives, as many implicit codes do.
            The rate is the same, and its Jacobian inexact, which changes LSPG and APG.
    """
    cells = positive_integer(cells, "cells")
    x = (np.arange(cells) + 0.5) / cells
    y0 = np.where(x < 0.5, _conserved(left, "left"), _conserved(right, "right"))
    speed = max(abs(u) + np.sqrt(GAMMA * p / density) for density, u, p in (left, right))
    dt = 0.5 / cells * min(1.0, float(np.sqrt(GAMMA) / speed))
    ts = np.linspace(0, 1, 1001)
    rhs = FrozenDissipation() if frozen_dissipation else euler_rhs
    return Problem(rhs, jnp.asarray(y0), ts, dt, SSPRK3(), cells=np.arange(cells))


def euler_rhs(t: Any, y: Float[Array, "3 cells"], args: Args) -> Float[Array, "3 cells"]:
    return _flux_difference(y, frozen=False)


class FrozenDissipation(eqx.Module):
    """The same rate as `euler_rhs`. Its derivative takes Roe's matrix as a constant."""

    exact_jacobian: ClassVar[bool] = False

    def __call__(self, t: Any, y: Float[Array, "3 cells"], args: Args) -> Float[Array, "3 cells"]:
        return _flux_difference(y, frozen=True)


def _flux_difference(y: Float[Array, "3 cells"], frozen: bool) -> Float[Array, "3 cells"]:
    mirror = jnp.array([[1.0], [-1.0], [1.0]], y.dtype)
    # Slicing each quantity of one padded gas instead makes gradients a third slower.
    left = jnp.concatenate([mirror * y[:, :1], y], axis=1)
    right = jnp.concatenate([y, mirror * y[:, -1:]], axis=1)
    flux = _roe_flux(_gas(left), _gas(right), right - left if frozen else None)
    return (flux[:, :-1] - flux[:, 1:]) * y.shape[1]


class _Gas(NamedTuple):
    """What the flux needs of the state on one side of each face."""

    density: Float[Array, " n"]
    root_density: Float[Array, " n"]
    velocity: Float[Array, " n"]
    pressure: Float[Array, " n"]
    enthalpy: Float[Array, " n"]
    flux: tuple[Float[Array, " n"], ...]


def _gas(state: Float[Array, "3 n"]) -> _Gas:
    density, momentum, energy = jnp.unstack(state)
    volume = 1 / density
    u = momentum * volume
    p = (GAMMA - 1) * (energy - momentum * u / 2)
    flux = momentum, momentum * u + p, u * (energy + p)
    return _Gas(density, jnp.sqrt(density), u, p, (energy + p) * volume, flux)


def _roe_flux(
    left: _Gas, right: _Gas, jump: Float[Array, "3 faces"] | None
) -> Float[Array, "3 faces"]:
    """Roe's flux, with no entropy fix. Given the `jump` Δq, |A| is a constant in |A| Δq."""
    share = left.root_density / (left.root_density + right.root_density)
    u = right.velocity + share * (left.velocity - right.velocity)
    h = right.enthalpy + share * (left.enthalpy - right.enthalpy)
    if jump is not None:
        u, h = jax.lax.stop_gradient((u, h))
    c_squared = (GAMMA - 1) * (h - u * u / 2)
    c, inverse = jnp.sqrt(c_squared), 1 / c_squared

    if jump is None:
        pressure_jump = right.pressure - left.pressure
        acoustic = left.root_density * right.root_density * c * (right.velocity - left.velocity)
    else:  # Roe's averages make these equal to the above, and they are linear in Δq.
        pressure_jump = (GAMMA - 1) * (jump[2] - u * jump[1] + u * u / 2 * jump[0])
        acoustic = c * (jump[1] - u * jump[0])
    backward = jnp.abs(u - c) * (pressure_jump - acoustic) * inverse / 2
    contact = jnp.abs(u) * (right.density - left.density - pressure_jump * inverse)
    forward = jnp.abs(u + c) * (pressure_jump + acoustic) * inverse / 2
    dissipation = (
        backward + contact + forward,
        backward * (u - c) + contact * u + forward * (u + c),
        backward * (h - u * c) + contact * u * u / 2 + forward * (h + u * c),
    )
    rows = zip(left.flux, right.flux, dissipation, strict=True)
    return jnp.stack([(flux_left + flux_right - d) / 2 for flux_left, flux_right, d in rows])


def _conserved(state: Sequence[float], name: str) -> Float[np.ndarray, "3 1"]:
    if np.shape(state) != (3,) or not np.isfinite(state).all() or min(state[0], state[2]) <= 0:
        raise ValueError(
            f"{name} must be (density, velocity, pressure), the first and last positive, "
            f"not {state}."
        )
    density, u, p = state
    return np.array([[density], [density * u], [p / (GAMMA - 1) + density * u**2 / 2]])
