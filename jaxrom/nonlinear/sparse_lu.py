"""SuperLU's sparse factors, on the host. JAX has no direct sparse solver that keeps its factors."""

import collections
import zlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxrom.core.tangents import Vector
from jaxrom.nonlinear.sparsity import Sparsity

# The entries of all the factors that are kept. Under `vmap`, the members take turns.
_KEPT_ENTRIES = 2 * 10**7


class _Factors(NamedTuple):
    values: np.ndarray
    row_sizes: np.ndarray
    lu: Any  # None if the matrix is singular.


# A compiled program cannot hold them between its solves, so they are found again by their matrix.
_kept: collections.OrderedDict[Any, _Factors] = collections.OrderedDict()
# SciPy frees the memory of factors only on the thread that made them, and callbacks run on any. So
# this one alone touches them.
_owner = ThreadPoolExecutor(1, "jaxrom-sparse-lu")


def sparse_solve(sparsity: Sparsity, values: Vector, b: Vector, transposed: bool) -> Vector:
    """NaN if the matrix is singular. It has no derivative."""

    def solve(values: Any, b: Any) -> np.ndarray:
        inputs = sparsity, transposed, np.asarray(values), np.asarray(b)
        return _owner.submit(_solve, *inputs).result()

    result, inputs = jax.ShapeDtypeStruct(b.shape, b.dtype), jax.lax.stop_gradient((values, b))
    return jax.pure_callback(solve, result, *inputs, vmap_method="sequential")


def release_factors() -> None:
    if _kept:
        _owner.submit(_kept.clear).result()


def _solve(sparsity: Sparsity, transposed: bool, values: np.ndarray, b: np.ndarray) -> np.ndarray:
    _, row_sizes, lu = _factors(sparsity, values)
    if lu is None:
        return np.full_like(b, np.nan)
    with np.errstate(all="ignore"):
        x = lu.solve(b.astype(float), "T") / row_sizes if transposed else lu.solve(b / row_sizes)
        return x.astype(b.dtype)


def _factors(sparsity: Sparsity, values: np.ndarray) -> _Factors:
    key = sparsity, zlib.crc32(values.data)
    if (found := _kept.get(key)) is None or not np.array_equal(found.values, values):
        found = _kept[key] = _factor(sparsity, values.copy())
    _kept.move_to_end(key)
    sizes = [len(x.values) + (x.lu.nnz if x.lu else 0) for x in _kept.values()]
    while len(_kept) > 1 and sum(sizes) > _KEPT_ENTRIES:
        _kept.popitem(last=False)
        del sizes[0]
    return found


def _factor(sparsity: Sparsity, values: np.ndarray) -> _Factors:
    """Equations differ in their units, so each row is scaled before the pivots are chosen."""
    size = len(sparsity.colours)
    row_sizes = np.bincount(sparsity.rows, abs(values), size)
    if not (np.isfinite(row_sizes).all() and row_sizes.all()):
        return _Factors(values, row_sizes, None)
    entries = values / row_sizes[sparsity.rows], sparsity.rows, sparsity.starts
    # A mesh's pattern is nearly symmetric. Pivots that stay on its diagonal halve the fill.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
    try:
        lu = splu(scipy.sparse.csc_array(entries, (size, size)), **options)
    except RuntimeError:
        lu = None
    return _Factors(values, row_sizes, lu)
