"""Norms of linear operators in a basis's inner product, on the host and matrix-free."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxrom.basis import Basis
from jaxrom.basis.weights import to_host

Product = Callable[[np.ndarray], np.ndarray]

# Lanczos's method is slow to go further where the top of a spectrum is crowded, as a mesh's is.
_TOLERANCE = 1e-4


def mass_matrix(basis: Basis) -> scipy.sparse.csc_array:
    """M, acting on the flat state."""
    rows, parts = basis.layout.block_rows(), []
    for block, own in zip(basis.blocks, rows, strict=True):
        weights = np.ones(len(own)) if block.weights is None else to_host(block.weights)
        parts.append(scipy.sparse.diags_array(weights) if weights.ndim == 1 else weights)
    order = np.argsort(np.concatenate(rows))
    mass = scipy.sparse.csc_array(
        scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, parts)))
    )[order][:, order]
    return mass.astype(np.result_type(mass.dtype, float))


class OperatorNorm:
    """max ‖L x‖ / ‖x‖, where ‖x‖² = xᴴMx, for an L that is linear over the reals."""

    def __init__(self, mass: scipy.sparse.csc_array, complex_states: bool) -> None:
        self.complex_states = complex_states
        if complex_states:
            mass = scipy.sparse.block_array([[mass.real, -mass.imag], [mass.imag, mass.real]])
        self.mass = scipy.sparse.csc_array(mass)
        self.inverse = self._operator(scipy.sparse.linalg.splu(self.mass).solve)

    def __call__(self, product: Product, adjoint: Product) -> float:
        """From x ↦ L x and x ↦ Lᴴx."""

        def normal(x: np.ndarray) -> np.ndarray:
            return self._on_reals(adjoint, self.mass @ self._on_reals(product, x))

        start = np.random.default_rng(0).standard_normal(self.mass.shape[0])
        # ARPACK's tolerance turns absolute for tiny eigenvalues, so bring them to about 1.
        scale = start @ normal(start) / (start @ self.mass @ start)
        if scale <= 0 or start.size == 1:
            return float(np.sqrt(abs(scale)))
        # Adding 1 gives full rank, without which the ARPACK of older SciPy gives up.
        scaled = self._operator(lambda x: normal(x) / scale + self.mass @ x)
        (largest,) = scipy.sparse.linalg.eigsh(
            scaled, 1, self.mass, Minv=self.inverse, v0=start, tol=_TOLERANCE
        )[0]
        return float(np.sqrt(scale * (largest - 1)))

    def _operator(self, product: Product) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator(self.mass.shape, product, dtype=float)

    def _on_reals(self, product: Product, x: np.ndarray) -> np.ndarray:
        if not self.complex_states:
            return np.asarray(product(x), float)
        real, imaginary = np.split(x, 2)
        value = np.asarray(product(real + 1j * imaginary), complex)
        return np.concatenate([value.real, value.imag])
