"""Random stable linear systems, all of one size so that they compile once."""

import numpy as np
import scipy.linalg
from hypothesis import strategies as st

import jaxrom

SIZE, RANK = 8, 3
TS = np.linspace(0, 1, 101)
# Few, as how tight a bound is holds for typical systems and is no theorem.
seeds = st.integers(0, 29)


def linear(t, y, matrix):
    return matrix @ y


def random_system(seed, symmetric):
    """A, whose symmetric part has eigenvalues in [−3, −0.3], a basis, and a state in its span."""
    rng = np.random.default_rng(seed)
    frame, other = np.linalg.qr(rng.standard_normal((2, SIZE, SIZE)))[0]
    matrix = -(frame * rng.uniform(0.3, 3, SIZE)) @ frame.T
    if not symmetric:
        twist = rng.standard_normal((SIZE, SIZE)) / 4
        matrix += twist - twist.T
    return matrix, jaxrom.Basis(other[:RANK]), rng.standard_normal(RANK) @ other[:RANK]


def flow(matrix, y0, ts):
    return scipy.linalg.expm(np.multiply.outer(ts, matrix)) @ np.asarray(y0)
