"""Floating-point operation counts (Parish, Wentland and Duraisamy)."""

import numpy as np
from jaxtyping import ArrayLike, Float


def operation_counts(
    size: ArrayLike, rank: ArrayLike, rhs_cost: ArrayLike, iterations: ArrayLike | None = None
) -> dict[str, Float[np.ndarray, "..."]]:
    """The operations in one explicit Euler step, or in one iteration of an implicit step.

    The counts are for a global basis on the whole mesh. The arguments broadcast.

    Args:
        size: N, the number of unknowns.
        rank: K, the number of modes.
        rhs_cost: ω, where one evaluation of the right-hand side costs ωN.
        iterations: η, the GMRES iterations in each Newton iteration; K by default.
    """
    iterations = rank if iterations is None else iterations
    given = {"size": size, "rank": rank, "rhs_cost": rhs_cost, "iterations": iterations}
    for name, value in given.items():
        if not (np.isfinite(value) & (np.asarray(value) > 0)).all():
            raise ValueError(f"{name} must be positive and finite, not {value}.")
    n, k, omega, eta = np.broadcast_arrays(*(np.asarray(x, float) for x in given.values()))
    if (k > n).any():
        raise ValueError(f"rank cannot exceed size, but they are {rank} and {size}. Swap them?")
    return {
        "Galerkin, Euler": 4 * n * k + (omega - 1) * n + k,
        "APG, Euler": 8 * n * k + (2 * omega + 5) * n,
        "Galerkin, Newton": (
            (omega - 1) * n + 3 * k + (omega + 3) * n * k + 2 * k**2 + 4 * n * k**2 + k**3
        ),
        "APG, Newton": (
            (2 * omega + 5) * n + 2 * k + (2 * omega + 13) * n * k + k**2 + 8 * n * k**2 + k**3
        ),
        "APG, Newton-GMRES": (
            ((2 * eta + 2) * omega + 5 * eta + 5) * n
            + (eta**2 + eta + 2) * k
            + (8 * eta + 8) * n * k
        ),
        "LSPG, Gauss-Newton": (omega + 2) * n + (omega + 6) * n * k - k**2 + 4 * n * k**2 + k**3,
    }
