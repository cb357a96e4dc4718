"""The discontinuous Galerkin right-hand side, with Roe's flux and Bassi and Rebay's first scheme.

Where the stages stack their results matters for speed. XLA stores a stack that is read more than
once, and recomputes anything else inside each of its readers. It also sees through a stack that
is taken apart again, unless the stack was scaled first. Without these stacks the right-hand side
is several times slower.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.problems.wake import equations
from jaxrom.problems.wake.direction import Direction, OnFaces
from jaxrom.problems.wake.element import gauss
from jaxrom.problems.wake.equations import EntropyFix, Field, Gas, Vector
from jaxrom.problems.wake.mesh import PolarMesh

State = Float[Array, "4 nodes nodes rings sectors"]

# The state behind the wall moves the opposite way, so that the mean of both sides is at rest.
_NO_SLIP = (1.0, -1.0, -1.0, 1.0)
# The wall bears the stress, but neither heat nor work passes through it.
_ADIABATIC = (1.0, 1.0, 0.0)


class _Flux(NamedTuple):
    at_nodes: State
    on_faces: OnFaces


class NavierStokes(eqx.Module):
    """`rhs(t, y, reynolds)` for the flow round the cylinder.

    The state's axes are (variable, radial node, angular node, ring, sector), and its variables are
    ρ, ρu, ρv and ρE. `far` is the state beyond the outer boundary.
    """

    directions: tuple[Direction, Direction]
    inverse_jacobian: Float[Array, "nodes 1 rings 1"]
    mesh: PolarMesh = eqx.field(static=True)
    far: tuple[float, ...] = eqx.field(static=True)
    entropy_fix: EntropyFix = eqx.field(static=True)

    def __init__(
        self,
        mesh: PolarMesh,
        far: tuple[float, ...] = equations.FREE_STREAM,
        entropy_fix: EntropyFix = "none",
    ) -> None:
        self.directions = Direction(mesh, periodic=False), Direction(mesh, periodic=True)
        self.inverse_jacobian = jnp.asarray(1 / mesh.jacobian(), float)
        self.mesh = mesh
        self.far = far
        self.entropy_fix = entropy_fix

    def __call__(self, t: Any, y: State, reynolds: Float[Array, ""]) -> State:
        """ẏ = −(∂_ξ (J∇ξ · F) + ∂_η (J∇η · F)) / J."""
        radial, angular = (
            direction.derivative(*flux)
            for direction, flux in zip(self.directions, self._fluxes(y, reynolds), strict=True)
        )
        return (radial + angular) * -self.inverse_jacobian

    def drag(self, t: Any, y: State, reynolds: Float[Array, ""]) -> Float[Array, ""]:
        """The coefficient C_D = 2 F_x / (ρ∞ U∞² D)."""
        return self._force_coefficient(y, reynolds, variable=1)

    def lift(self, t: Any, y: State, reynolds: Float[Array, ""]) -> Float[Array, ""]:
        """The coefficient C_L = 2 F_y / (ρ∞ U∞² D)."""
        return self._force_coefficient(y, reynolds, variable=2)

    def vorticity(self, y: State) -> Float[Array, "nodes nodes rings sectors"]:
        """∂v/∂x − ∂u/∂y at the nodes, which lie at `mesh.coordinates()`."""
        y = self._read_state(y)
        (_, u_y), (v_x, _), _ = self._gradients(equations.gas(y), self._sides(y))
        return v_x - u_y

    def _fluxes(self, y: State, reynolds: Float[Array, ""]) -> list[_Flux]:
        """The inviscid less the viscous flux, along each direction's metric."""
        y, viscosity = self._read_state(y), equations.viscosity(_read_reynolds(reynolds))
        gas, sides = equations.gas(y), self._sides(y)
        gradients = self._gradients(gas, sides)
        fluxes = []
        for direction, (left, right) in zip(self.directions, sides, strict=True):
            inviscid = equations.inviscid_flux(gas, direction.metric)
            viscous = equations.viscous_flux(gas, gradients, direction.metric)
            scaled = viscosity * jnp.stack(viscous)
            roe = equations.roe_flux(left, right, direction.normal, self.entropy_fix)
            upwind = [direction.half_length * flux for flux in roe]
            on_faces = _difference(upwind, direction.mean(scaled, _ADIABATIC))
            fluxes.append(_Flux(_difference(inviscid, scaled), on_faces))
        return fluxes

    def _sides(self, y: State) -> list[tuple[Gas, Gas]]:
        """The gas left and right of each direction's faces."""
        pairs = (direction.sides(y, _NO_SLIP, self.far) for direction in self.directions)
        return [(equations.gas(left), equations.gas(right)) for left, right in pairs]

    def _gradients(self, gas: Gas, sides: list[tuple[Gas, Gas]]) -> list[Vector]:
        """Of u, v and the temperature. A face takes the mean of its two sides."""
        slopes = []
        for direction, (left, right) in zip(self.directions, sides, strict=True):
            rows = zip(gas.primitives, left.primitives, right.primitives, strict=True)
            derivatives = [direction.derivative(inside, (a + b) / 2) for inside, a, b in rows]
            slopes.append(jnp.stack(derivatives) * self.inverse_jacobian[None])
        (xi_x, xi_y), (eta_x, eta_y) = (direction.metric for direction in self.directions)
        return [
            (xi_x * along_xi + eta_x * along_eta, xi_y * along_xi + eta_y * along_eta)
            for along_xi, along_eta in zip(*slopes, strict=True)
        ]

    def _force_coefficient(self, y: State, reynolds: Array, variable: int) -> Float[Array, ""]:
        """The force is the momentum that the scheme's own flux takes out through the wall."""
        radial, _ = self._fluxes(y, reynolds)
        weights = gauss(self.mesh.degree)[1].astype(radial.on_faces.dtype).reshape(-1, 1, 1)
        force = -jnp.sum(weights * radial.on_faces[variable, 0, :, :1])
        return 2 * force / (equations.DENSITY * equations.SPEED**2 * equations.DIAMETER)

    def _read_state(self, y: State) -> State:
        if jnp.shape(y) != (4, *self.mesh.shape):
            raise ValueError(
                f"A state on this mesh has shape {(4, *self.mesh.shape)}, not {jnp.shape(y)}. Use "
                "jax.vmap for many states, and mesh.interpolate for one from another mesh."
            )
        return jnp.asarray(y)


def _difference(inviscid: list[Field], viscous: Float[Array, "3 ..."]) -> Float[Array, "4 ..."]:
    mass, *others = inviscid
    return jnp.stack([mass, *(a - b for a, b in zip(others, viscous, strict=True))])


def _read_reynolds(reynolds: Any) -> Float[Array, ""]:
    if reynolds is None or isinstance(reynolds, dict | list | tuple) or jnp.ndim(reynolds) != 0:
        raise TypeError(
            f"The cylinder's args is one Reynolds number, such as args=100.0, not {reynolds!r:.60}."
            " Use jax.vmap for many."
        )
    return reynolds
