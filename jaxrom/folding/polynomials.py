"""Polynomials in the coordinates, by their coefficients: those of degree 0, then 1, and so on."""

import collections
import functools
import itertools
import math
import operator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from jaxrom.folding.subgraph import Vector
from jaxrom.restriction.entries import take_known

# The coordinates that are multiplied, in order: (0, 0, 2) is z₀² z₂.
Monomial = tuple[int, ...]


def count_up_to(size: int, degree: int) -> int:
    return math.comb(size + degree, size)


def of_degree(size: int, degree: int) -> list[Monomial]:
    return list(itertools.combinations_with_replacement(range(size), degree))


def up_to(size: int, degree: int) -> list[Monomial]:
    return [monomial for own in range(degree + 1) for monomial in of_degree(size, own)]


def monomials(z: Vector, degree: int) -> Vector:
    table = np.array(of_degree(len(z), degree))
    return functools.reduce(operator.mul, [take_known(z, column) for column in table.T])


def lattice(size: int, degree: int, step: float) -> list[Float[np.ndarray, " size"]]:
    """Points that determine a polynomial. Those for a lower degree come first."""
    return [step * np.bincount(np.array(x, int), minlength=size) for x in up_to(size, degree)]


def interpolate(
    values: Float[np.ndarray, "points *shape"], size: int, degree: int, step: float
) -> Float[np.ndarray, "monomials *shape"]:
    """The coefficients of the polynomial that has these values on the `lattice`."""
    coefficients = _vandermonde(size, degree).solve(values.reshape(len(values), -1).astype(float))
    scales = step ** np.array(list(map(len, up_to(size, degree))))
    return (coefficients / scales[:, None]).reshape(values.shape)


@functools.lru_cache(maxsize=4)
def _vandermonde(size: int, degree: int) -> scipy.sparse.linalg.SuperLU:
    """It is sparse: at a point of the lattice, at most `degree` coordinates are not zero."""
    numbers = {monomial: number for number, monomial in enumerate(up_to(size, degree))}
    rows, columns, entries = [], [], []
    for point, row in numbers.items():
        steps = collections.Counter(point)
        for own in range(degree + 1):
            for monomial in itertools.combinations_with_replacement(steps, own):
                rows.append(row)
                columns.append(numbers[monomial])
                entries.append(float(math.prod(steps[i] for i in monomial)))
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array((entries, (rows, columns))))


def gather_products(
    products: Float[np.ndarray, "left right *shape"], size: int, left: int, right: int
) -> Float[np.ndarray, "monomials *shape"]:
    """The coefficients of a product, from one for each pair of its two factors' monomials."""
    numbers = {monomial: number for number, monomial in enumerate(up_to(size, left + right))}
    total, others = np.zeros((len(numbers), *products.shape[2:])), up_to(size, right)
    for first, row in zip(up_to(size, left), products, strict=True):
        total[[numbers[tuple(sorted(first + second))] for second in others]] += row
    return total
