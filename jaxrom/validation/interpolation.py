"""A cubic spline through values at some points, which JAX can trace."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact
from scipy.interpolate import CubicSpline

from jaxrom.validation.numbers import namespace_of


def spline_through(
    points: Float[np.ndarray, "runs d"], values: Inexact[np.ndarray, "runs *shape"]
) -> Callable[[Any], Any]:
    """As a function of one point. Values at the same point are averaged.

    In several dimensions it is the polyharmonic spline r³. SciPy's evaluate on the host only.
    """
    points, labels = np.unique(np.asarray(points, float), axis=0, return_inverse=True)
    means = np.array([values[labels.ravel() == i].mean(axis=0) for i in range(len(points))])
    if len(points) == 1:
        return lambda _: means[0]
    return _piecewise(points[:, 0], means) if points.shape[1] == 1 else _polyharmonic(points, means)


def _piecewise(knots: Float[np.ndarray, " runs"], values: np.ndarray) -> Callable[[Any], Any]:
    coefficients = CubicSpline(knots, values).c

    def at(point: Any) -> Any:
        xp = namespace_of(point)
        piece = xp.sum(point[0] >= knots[1:-1])
        cubic, square, linear, constant = xp.asarray(coefficients)[:, piece]
        x = point[0] - xp.asarray(knots)[piece]
        return ((cubic * x + square) * x + linear) * x + constant

    return at


def _polyharmonic(points: Float[np.ndarray, "runs d"], values: np.ndarray) -> Callable[[Any], Any]:
    def features(point: Any) -> Any:
        xp = namespace_of(point)
        return xp.concatenate([xp.sum((points - point) ** 2, axis=1) ** 1.5, xp.ones(1), point])

    rows, count = np.array(list(map(features, points))), len(points)
    # The weights of r³ must be orthogonal to the linear functions.
    conditions = np.pad(rows[:, count:].T, ((0, 0), (0, rows.shape[1] - count)))
    to_weights = np.linalg.solve(np.vstack([rows, conditions]), np.eye(rows.shape[1], count))
    weights = np.tensordot(to_weights, values, 1)
    return lambda point: namespace_of(point).tensordot(features(point), weights, 1)
