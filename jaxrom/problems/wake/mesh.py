"""The polar mesh round a cylinder of radius 1, with straight-sided cells.

A field on it has the axes (radial node, angular node, ring, sector). The geometry's arrays
broadcast to that shape, with length 1 along the axes that they do not vary in.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxrom.problems.wake.element import gauss, lagrange

Geometry = Float[np.ndarray, "#nodes #nodes #rings #sectors"]
Vector = Float[np.ndarray, "2 #nodes #nodes #rings #sectors"]


@dataclasses.dataclass(frozen=True)
class PolarMesh:
    """Cell (i, j) is the image of [−1, 1]² under x = r(ξ) e(η).

    r is linear between the radii rᵢ = outer_radius^(i / rings), and e between the unit vectors at
    the angles θⱼ = 2πj / sectors. The stream runs along θ = 0.
    """

    rings: int
    sectors: int
    degree: int
    outer_radius: float = 60.0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.degree + 1, self.degree + 1, self.rings, self.sectors

    def coordinates(self) -> Vector:
        """x and y at the nodes."""
        return self._radius() * self._direction()

    def jacobian(self) -> Geometry:
        """x_ξ × x_η."""
        return self._radius() * self._half_depth() * np.sin(2 * np.pi / self.sectors) / 2

    def mass(self) -> Geometry:
        """The area that each node stands for: the diagonal of the mass matrix."""
        weights = gauss(self.degree)[1]
        return np.outer(weights, weights)[:, :, None, None] * self.jacobian()

    def wall_cell(self) -> tuple[float, float]:
        """The depth and the width of the smallest cells."""
        return 2 * float(self._half_depth().min()), 2 * float(np.sin(np.pi / self.sectors))

    def radial_metric(self) -> tuple[Vector, Vector]:
        """J∇ξ at the nodes, and on the rings + 1 faces from the wall outwards."""
        across = -_turn_left(np.diff(self._spokes(), axis=-1) / 2)
        return self._radius() * across, self._radii() * across

    def angular_metric(self) -> tuple[Vector, Vector]:
        """J∇η at the nodes, and on the sectors + 1 faces, of which the last repeats the first."""
        depth = self._half_depth()
        return depth * _turn_left(self._direction()), depth * _turn_left(self._spokes())

    def interpolate(
        self, fields: Float[np.ndarray, "*batch nodes nodes rings sectors"], target: "PolarMesh"
    ) -> Float[np.ndarray, "*batch new_nodes new_nodes new_rings new_sectors"]:
        """The fields at the nodes of another mesh, matched by radius and by angle."""
        nodes = gauss(target.degree)[0]
        radial = self._sampler(self._radii().ravel(), target._radius()[:, 0, :, 0])
        turns = (np.arange(target.sectors) + (nodes[:, None] + 1) / 2) / target.sectors
        angular = self._sampler(np.linspace(0, 1, self.sectors + 1), turns)
        return np.einsum("AIia,BJjb,...abij->...ABIJ", radial, angular, fields, optimize=True)

    def _sampler(
        self, edges: Float[np.ndarray, " edges"], points: Float[np.ndarray, "a b"]
    ) -> Float[np.ndarray, "a b cells nodes"]:
        """The weight of each cell's nodes in the value at each point, along one direction."""
        cell = np.searchsorted(edges[1:-1], points.ravel())
        local = 2 * (points.ravel() - edges[cell]) / np.diff(edges)[cell] - 1
        weights = np.eye(edges.size - 1)[cell, :, None] * lagrange(self.degree, local)[:, None]
        return weights.reshape(*points.shape, *weights.shape[1:])

    def _radii(self) -> Geometry:
        return np.geomspace(1, self.outer_radius, self.rings + 1).reshape(1, 1, -1, 1)

    def _half_depth(self) -> Geometry:
        return np.diff(self._radii(), axis=-2) / 2

    def _radius(self) -> Geometry:
        xi = gauss(self.degree)[0].reshape(-1, 1, 1, 1)
        return self._radii()[:, :, :-1] + (xi + 1) * self._half_depth()

    def _spokes(self) -> Vector:
        angles = 2 * np.pi * (np.arange(self.sectors + 1) % self.sectors) / self.sectors
        return np.stack([np.cos(angles), np.sin(angles)]).reshape(2, 1, 1, 1, -1)

    def _direction(self) -> Vector:
        eta = gauss(self.degree)[0].reshape(-1, 1, 1)
        return self._spokes()[..., :-1] + (eta + 1) * np.diff(self._spokes(), axis=-1) / 2


def _turn_left(vector: Vector) -> Vector:
    return np.stack([-vector[1], vector[0]])
