"""The 2D compressible Navier–Stokes equations of an ideal gas, point by point.

A state is (ρ, ρu, ρv, ρE). A flux is taken along a vector that need not have unit length.
"""

from typing import Literal, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

GAMMA = 1.4
PRANDTL = 0.72
# The free stream has p = 1 and a sound speed of 1, so its speed is the Mach number.
DENSITY = 1.4
SPEED = 0.2
DIAMETER = 2.0
FREE_STREAM = (DENSITY, DENSITY * SPEED, 0.0, 1 / (GAMMA - 1) + DENSITY * SPEED**2 / 2)

_HEAT_CAPACITY = GAMMA / (GAMMA - 1)

Field = Float[Array, "*#points"]
Vector = tuple[Field, Field]
Scalar = TypeVar("Scalar", float, Array)
EntropyFix = Literal["none", "harten", "pydg"]


class Gas(NamedTuple):
    """A state, with its velocity and its temperature p/ρ."""

    state: tuple[Field, ...]
    u: Field
    v: Field
    temperature: Field

    @property
    def primitives(self) -> tuple[Field, Field, Field]:
        return self.u, self.v, self.temperature

    @property
    def pressure(self) -> Field:
        return self.state[0] * self.temperature

    @property
    def enthalpy(self) -> Field:
        return _HEAT_CAPACITY * self.temperature + _kinetic(self.u, self.v)


def gas(state: Float[Array, "4 *points"]) -> Gas:
    density, x_momentum, y_momentum, energy = rows = tuple(state)
    u, v = state[1:3] / state[:1]
    internal_energy = energy - _dot((x_momentum, y_momentum), (u, v)) / 2
    return Gas(rows, u, v, (GAMMA - 1) * internal_energy / density)


def viscosity(reynolds: Scalar) -> Scalar:
    return DENSITY * SPEED * DIAMETER / reynolds


def inviscid_flux(gas: Gas, along: Vector) -> list[Field]:
    _, x_momentum, y_momentum, energy = gas.state
    speed, pressure = _dot((gas.u, gas.v), along), gas.pressure
    return [
        _dot((x_momentum, y_momentum), along),
        x_momentum * speed + pressure * along[0],
        y_momentum * speed + pressure * along[1],
        (energy + pressure) * speed,
    ]


def viscous_flux(gas: Gas, gradients: list[Vector], along: Vector) -> list[Field]:
    """For ρu, ρv and ρE, at unit viscosity, from the gradients of u, v and the temperature."""
    (u_x, u_y), (v_x, v_y), temperature_gradient = gradients
    dilatation, shear = 2 / 3 * (u_x + v_y), u_y + v_x
    stress = _dot((2 * u_x - dilatation, shear), along), _dot((shear, 2 * v_y - dilatation), along)
    conduction = _HEAT_CAPACITY / PRANDTL * _dot(temperature_gradient, along)
    return [*stress, _dot((gas.u, gas.v), stress) + conduction]


def roe_flux(left: Gas, right: Gas, normal: Vector, fix: EntropyFix = "none") -> list[Field]:
    """½ (F_L + F_R − |A| Δq) along a unit normal.

    A is the flux's Jacobian at Roe's average. |A| Δq is |uₙ| Δq plus a correction for the two
    sound waves, which spares the eigenvectors.
    """
    density = jnp.sqrt(left.state[0] * right.state[0])

    def average(on_left: Field, on_right: Field) -> Field:
        return (left.state[0] * on_left + density * on_right) / (left.state[0] + density)

    u, v = average(left.u, right.u), average(left.v, right.v)
    enthalpy = average(left.enthalpy, right.enthalpy)
    c = jnp.sqrt((GAMMA - 1) * (enthalpy - _kinetic(u, v)))
    speed = _dot((u, v), normal)

    backward, drift, forward = (wave_speed(x, c, fix) for x in (speed - c, speed, speed + c))
    even, odd = (forward + backward) / 2 - drift, (forward - backward) / 2
    pressure_jump = right.pressure - left.pressure
    acoustic = density * c * _dot((right.u - left.u, right.v - left.v), normal)
    compression = (even * pressure_jump + odd * acoustic) / (c * c)
    push = (odd * pressure_jump + even * acoustic) / c
    sound = (
        compression,
        compression * u + push * normal[0],
        compression * v + push * normal[1],
        compression * enthalpy + push * speed,
    )
    fluxes = inviscid_flux(left, normal), inviscid_flux(right, normal)
    return [
        (flux_left + flux_right - drift * (q_right - q_left) - correction) / 2
        for flux_left, flux_right, q_left, q_right, correction in zip(
            *fluxes, left.state, right.state, sound, strict=True
        )
    ]


def wave_speed(eigenvalue: Field, sound_speed: Field, fix: EntropyFix) -> Field:
    """|λ|, which an entropy fix raises where it is below ε = 0.1 c.

    Harten's is (ε² + λ²) / 2ε. The code PyDG has ε in place of ε², which is about ½ for c = 1.
    """
    size = jnp.abs(eigenvalue)
    if fix == "none":
        return size
    width = 0.1 * sound_speed
    offset = width**2 if fix == "harten" else width
    return jnp.where(size < width, (offset + eigenvalue**2) / (2 * width), size)


def _dot(a: Vector, b: Vector) -> Field:
    return a[0] * b[0] + a[1] * b[1]


def _kinetic(u: Field, v: Field) -> Field:
    return (u * u + v * v) / 2
