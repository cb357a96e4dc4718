"""Ridge regression for many ridges at once, with groups of equations left out in turn."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxrom.runtime.threads import without_blas_threads


@without_blas_threads()
def ridge_paths(
    inputs: Float[np.ndarray, "m n"],
    targets: Float[np.ndarray, "m k"],
    ridges: Float[np.ndarray, " ridges"],
    left_out: Sequence[Bool[np.ndarray, " m"]],
) -> Float[np.ndarray, "fits ridges k n"]:
    """The W that minimise the mean of ‖W x − y‖² plus λ²‖W‖², without each group of rows.

    The eigenvectors of the smaller Gram matrix serve every λ, in a fifth of the time of an SVD.
    """
    is_tall = all(np.count_nonzero(~out) >= inputs.shape[1] for out in left_out)
    gram = inputs.T @ inputs if is_tall else inputs @ inputs.T
    paths = []
    for out in left_out:
        x, y = inputs[~out], targets[~out]
        if is_tall:
            squares, right = np.linalg.eigh(gram - inputs[out].T @ inputs[out])
            projected = y.T @ x @ right
        else:
            squares, left = np.linalg.eigh(gram[np.ix_(~out, ~out)])
            right, projected = x.T @ left, y.T @ left
        # Directions at round-off level are dropped, so that λ = 0 gives the fit of least norm.
        kept = squares > 10 * np.finfo(float).eps * squares[-1]
        gains = 1 / (squares[kept] + len(x) * ridges[:, None, None] ** 2)
        paths.append((projected[:, kept] * gains) @ right[:, kept].T)
    return np.array(paths)
