"""Lagrange polynomials on the Gauss nodes of the reference interval [−1, 1]."""

import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.polynomial import legendre

ENDS = np.array([-1.0, 1.0])


def gauss(degree: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The nodes and their quadrature weights."""
    return legendre.leggauss(degree + 1)


def to_legendre(degree: int) -> Float[np.ndarray, "nodes nodes"]:
    """From the values at the nodes to the coefficients of P₀, P₁, …, with Pₙ(1) = 1."""
    return np.linalg.inv(legendre.legvander(gauss(degree)[0], degree))


def lagrange(
    degree: int, points: Float[ArrayLike, " points"], derivative: int = 0
) -> Float[np.ndarray, "points nodes"]:
    """Each node's polynomial, or a derivative of it, at the points."""
    return legendre.legval(np.asarray(points), legendre.legder(to_legendre(degree), derivative)).T


def weak_derivative(degree: int) -> Float[np.ndarray, "nodes nodes+2"]:
    """The matrix that takes f at the nodes, then f* at −1 and at 1, to f′ at the nodes.

    It is integration by parts against each polynomial ℓ: ∫ f′ℓ = [f*ℓ] − ∫ fℓ′.
    """
    nodes, weights = gauss(degree)
    lower, upper = lagrange(degree, ENDS)
    inside = -lagrange(degree, nodes, derivative=1).T * weights
    return np.column_stack([inside, -lower, upper]) / weights[:, None]
