"""The weights M of the inner product: nothing, a diagonal, or a dense or sparse matrix."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Inexact

from jaxrom.basis.layout import Layout
from jaxrom.core.foreign import from_other_library
from jaxrom.core.inputs import is_traced

# On the host: None, a NumPy vector or matrix, or a SciPy sparse array.
HostWeights: TypeAlias = Any
Weights: TypeAlias = Inexact[Array, " n"] | Inexact[Array, "_ n"] | BCOO | None


def weigh(weights: Weights | HostWeights, rows: Inexact[Any, "*batch n"]) -> Any:
    """M times each row."""
    if weights is None:
        return rows
    if weights.ndim == 1:
        return weights * rows
    with jax.default_matmul_precision("highest"):  # `@` serves NumPy's and sparse matrices too.
        product = weights @ rows.reshape(-1, rows.shape[-1]).T
    return product.T.reshape(*rows.shape[:-1], weights.shape[0])


def weigh_twice(factor: Inexact[Array, "_ n"] | BCOO, row: Inexact[Array, " n"]) -> Array:
    """AᴴA times a row, for a diagonal or a matrix A."""
    return jnp.conj(weigh(factor.T, weigh(factor, row).conj())).astype(row.dtype)


def read_operator(value: Any, layout: Layout, name: str) -> HostWeights:
    """A diagonal, shaped like the state or flat, or a matrix that acts on the flat state."""
    if isinstance(value, BCOO):
        value = to_host(value)
    if scipy.sparse.issparse(value):
        operator = scipy.sparse.csr_array(value)
    else:
        operator = layout.broadcast(value, masked=1)  # Any will do where there are no values.
        if operator is None and (isinstance(value, list) or hasattr(value, "shape")):
            operator = value if is_traced(value) else np.asarray(value)
    if operator is None or operator.ndim not in (1, 2) or operator.shape[-1] != layout.size:
        raise ValueError(
            f"{name} has shape {getattr(operator, 'shape', type(value).__name__)}. It must "
            f"broadcast to the state's shape {layout}, or be a matrix with {layout.size} columns."
        )
    if is_traced(operator):
        return operator
    operator = operator if scipy.sparse.issparse(operator) else np.asarray(operator)
    operator = operator.astype(np.result_type(operator.dtype, float))
    if not np.isfinite(abs(operator).max()):
        raise ValueError(f"{name} holds NaN or inf; every entry must be finite.")
    return operator


def read_weights(value: Any, layout: Layout) -> HostWeights:
    """A user's weights, checked to define an inner product."""
    if value is None:
        return None
    weights = read_operator(_as_diagonal(value, layout), layout, "weights")
    if is_traced(weights):
        return weights
    if weights.ndim == 2 and (
        weights.shape[0] != layout.size
        or abs(weights - weights.conj().T).max() > 1e-6 * abs(weights).max()
    ):
        raise ValueError(f"weights, of shape {weights.shape}, must be a symmetric matrix.")
    diagonal = weights if weights.ndim == 1 else weights.diagonal()
    positive = (diagonal.real > 0) & (abs(diagonal.imag) <= 1e-6 * diagonal.real)
    if not positive.all():
        index = np.argmin(positive)
        raise ValueError(f"weights must be positive, but weight {index} is {diagonal[index]}.")
    if isinstance(weights, np.ndarray) and weights.ndim == 2:
        cholesky(weights)
    return weights.real if weights.ndim == 1 else weights


def _as_diagonal(value: Any, layout: Layout) -> Any:
    """Put a lumped mass, or a weight for each cell of a vector field, in a form that broadcasts."""
    shape = getattr(value, "shape", None)
    if shape in ((layout.size, 1), (1, layout.size)):
        return from_other_library(value).reshape(-1)
    is_one_for_each_row = shape and all(own[:1] == shape for own in layout.shapes)
    if is_one_for_each_row and layout.broadcast(value) is None:
        column = from_other_library(value)
        leaves = [column.reshape(-1, *[1] * (len(own) - 1)) for own in layout.shapes]
        return layout.structure.unflatten(leaves)
    return value


def cholesky(matrix: Inexact[np.ndarray, "n n"]) -> Inexact[np.ndarray, "n n"]:
    """The lower factor of M, or of M seen through an orthonormal frame."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "weights must be positive definite, but this matrix has an eigenvalue ≤ 0."
        ) from None


def rescale(weights: HostWeights, factors: Inexact[np.ndarray, " n"]) -> HostWeights:
    """D M D, for D = diag(factors)."""
    if weights is None:
        return factors**2
    if weights.ndim == 1:
        return weights * factors**2
    scaled = weights * factors * factors[:, None]
    return scaled.tocsr() if scipy.sparse.issparse(scaled) else scaled


def factor_into_range(weights: HostWeights) -> float:
    """1, unless JAX's precision cannot hold M. Then the factor that centres its entries on 1."""
    if weights is None:
        return 1.0
    diagonal = weights if weights.ndim == 1 else weights.diagonal().real
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    # The margin is for the products of M with small rates, and the sums over the mesh.
    least, most = float(limits.tiny / limits.eps), float(limits.max * limits.eps)
    low, high = float(diagonal.min()), float(diagonal.max())
    if least <= low and high <= most:
        return 1.0
    if high / most > low / least:
        raise ValueError(
            f"The weights range from {low:.1g} to {high:.1g}, which {limits.dtype} cannot hold. "
            'Call jax.config.update("jax_enable_x64", True), or take units nearer to 1.'
        )
    return float(1 / np.sqrt(low) / np.sqrt(high))


def split_diagonal(weights: HostWeights) -> tuple[Inexact[np.ndarray, " n"] | None, HostWeights]:
    """M = D C D. D goes into the snapshots, where a wide range of scales does no harm."""
    if weights is None:
        return None, None
    root = np.sqrt(weights if weights.ndim == 1 else weights.diagonal().real)
    return root, None if weights.ndim == 1 else rescale(weights, 1 / root)


def split_weights(weights: HostWeights, layout: Layout) -> list[HostWeights]:
    if weights is None or layout.block_count == 1:
        return [weights] * layout.block_count
    blocks = layout.block_rows()
    if weights.ndim == 1:
        return [weights[rows] for rows in blocks]
    parts = [weights[rows][:, rows] for rows in blocks]
    if sum((part != 0).sum() for part in parts) != (weights != 0).sum():
        raise ValueError(
            "weights couples entries of different blocks, so a split basis cannot be orthonormal "
            "in it. Drop split_axis, or use weights that are block diagonal in the same way."
        )
    return parts


def to_device(weights: HostWeights) -> Weights:
    if scipy.sparse.issparse(weights):
        return BCOO.from_scipy_sparse(weights)
    return None if weights is None else jnp.asarray(weights)


def to_host(weights: Weights) -> HostWeights:
    if isinstance(weights, BCOO):
        entries, indices = jax.device_get((weights.data, weights.indices))
        # BCOO pads with indices that are out of range.
        stored = (indices < weights.shape).all(axis=1)
        return scipy.sparse.csr_array((entries[stored], indices[stored].T), shape=weights.shape)
    return None if weights is None else np.asarray(weights)
