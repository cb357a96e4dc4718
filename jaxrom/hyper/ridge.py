"""Damped least squares, with just the damping that the number of equations calls for."""

import numpy as np
from jaxtyping import Inexact

# For columns of norm 1, from the weakest.
_DAMPINGS = np.geomspace(1e-5, 10, 37)
# Cross-validation would damp too little, since neighbouring snapshots are alike.
_EQUATIONS_PER_FREEDOM = 3


def ridge(
    inputs: Inexact[np.ndarray, "m n"], targets: Inexact[np.ndarray, "m k"]
) -> Inexact[np.ndarray, "n k"]:
    """The X that minimises ‖A X − B‖² + λ² ‖X‖², once each column of A is scaled to norm 1.

    The fit has Σ σ² / (σ² + λ²) degrees of freedom, where σ are A's singular values. λ is the least
    that leaves three equations for each.
    """
    sizes = np.linalg.norm(inputs, axis=0)
    sizes[sizes == 0] = 1
    left, values, right = np.linalg.svd(inputs / sizes, full_matrices=False)
    for damping in _DAMPINGS:
        gains = values / (values**2 + damping**2)
        if _EQUATIONS_PER_FREEDOM * (gains @ values) <= len(inputs):
            break
    return (right.conj().T * gains) @ (left.conj().T @ targets) / sizes[:, None]
