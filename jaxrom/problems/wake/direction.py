"""The one-dimensional operators of the discontinuous Galerkin method, along ξ or along η."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.problems.wake.element import ENDS, lagrange, weak_derivative
from jaxrom.problems.wake.equations import Vector
from jaxrom.problems.wake.mesh import PolarMesh

AtNodes = Float[Array, "*variables nodes nodes rings sectors"]
# Length 1 along the direction's node axis, and one face more than cells along its cell axis.
OnFaces = Float[Array, "*variables _ _ _ _"]


class Direction(eqx.Module):
    """The radial direction, which ends at two boundaries, or the periodic angular one.

    Attributes:
        metric: J∇ξ or J∇η at the nodes.
        normal: The faces' unit normal, which points from their left to their right.
        half_length: Half of each face's length.
    """

    metric: Vector
    normal: Vector
    half_length: OnFaces
    columns: tuple[Float[Array, "#nodes #nodes 1 1"], ...]
    ends: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(self, mesh: PolarMesh, periodic: bool) -> None:
        at_nodes, on_faces = mesh.angular_metric() if periodic else mesh.radial_metric()
        half_length = np.hypot(*on_faces)
        self.periodic = periodic
        self.metric = tuple(jnp.asarray(at_nodes, float))
        # Neither a normal varies with the ring nor a length with the sector: that saves reading.
        self.normal = tuple(jnp.asarray(on_faces / half_length, float)[..., :1, :])
        self.half_length = jnp.asarray(half_length[..., :1], float)
        shape = (1, -1, 1, 1) if periodic else (-1, 1, 1, 1)
        matrix = weak_derivative(mesh.degree)
        self.columns = tuple(jnp.asarray(column.reshape(shape), float) for column in matrix.T)
        self.ends = tuple(map(tuple, lagrange(mesh.degree, ENDS).tolist()))

    def derivative(self, values: AtNodes, on_faces: OnFaces) -> AtNodes:
        """The weak derivative on the reference cell, given the values that the faces take."""
        own_faces = self._cells(on_faces, 0, -1), self._cells(on_faces, 1, None)
        return _weighted_sum(self.columns, [*self._nodes(values), *own_faces])

    def sides(
        self, values: AtNodes, wall_factors: Sequence[float], far: Sequence[float]
    ) -> tuple[OnFaces, OnFaces]:
        """The values left and right of each face.

        Behind the wall they are those in front of it times `wall_factors`, and beyond the outer
        boundary they are `far`.
        """
        lower, upper = self._traces(values)
        first, last = self._cells(lower, 0, 1), self._cells(upper, -1, None)
        if self.periodic:
            before, after = last, first
        else:
            before = _for_each_variable(wall_factors, first) * first
            after = jnp.broadcast_to(_for_each_variable(far, last), last.shape)
        return self._join(before, upper), self._join(lower, after)

    def mean(self, values: AtNodes, wall_factors: Sequence[float]) -> OnFaces:
        """The mean of each face's two sides. A boundary takes its one side, scaled at the wall."""
        lower, upper = self._traces(values)
        first, last = self._cells(lower, 0, 1), self._cells(upper, -1, None)
        if self.periodic:
            first = last = (last + first) / 2
        else:
            first = _for_each_variable(wall_factors, first) * first
        between = (self._cells(upper, 0, -1) + self._cells(lower, 1, None)) / 2
        return self._join(first, between, last)

    def _traces(self, values: AtNodes) -> list[Array]:
        """Each cell's polynomial at its lower and at its upper face."""
        nodes = self._nodes(values)
        return [_weighted_sum(weights, nodes) for weights in self.ends]

    def _nodes(self, values: AtNodes) -> list[Array]:
        axis = values.ndim - (3 if self.periodic else 4)
        return [jax.lax.index_in_dim(values, node, axis) for node in range(values.shape[axis])]

    def _cells(self, values: Array, start: int, stop: int | None) -> Array:
        return values[..., start:stop] if self.periodic else values[..., start:stop, :]

    def _join(self, *parts: Array) -> OnFaces:
        return jnp.concatenate(parts, axis=-1 if self.periodic else -2)


def _weighted_sum(weights: Sequence[Any], terms: Sequence[Array]) -> Array:
    """Written out term by term, so that it fuses with its neighbours as a product would not."""
    products = (weight * term for weight, term in zip(weights, terms, strict=True))
    return functools.reduce(operator.add, products)


def _for_each_variable(numbers: Sequence[float], like: Array) -> Float[np.ndarray, "_ 1 1 1 1"]:
    return np.array(numbers, like.dtype).reshape(-1, 1, 1, 1, 1)
