"""`DAE`: a full model with a mass matrix, which may be singular."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, JAXSparse
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike

from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.products import matmul
from jaxrom.core.trees import difference_in_form
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.dynamics.function import as_rhs
from jaxrom.dynamics.model import AbstractFullModel
from jaxrom.runtime.stale import watched

Mass = Callable[[State, Args], State]

# A dense matrix with more entries than this, and a smaller part of them non-zero, is made sparse.
_LARGE, _MOSTLY_ZERO = 10_000, 0.1


class DAE(AbstractFullModel):
    """mass(ẏ, args) = rhs(t, y, args), with a regular mass or a singular one of index one.

    It goes wherever `rhs` does, and its default scheme is `BDF2()`. A solve first makes `y0` meet
    the constraints.

    ```python
    dae = jaxrom.DAE(lambda t, y, args: jnp.array([-y[0], y[1] - 2 * y[0]]), np.diag([1.0, 0.0]))
    run = jaxrom.solve(dae, np.array([1.0, 2.0]), [0, 1], dt=0.01)
    ```

    Attributes:
        rhs: The right-hand side, which is no slope.
        mass: A function `mass(v, args)` that is linear in `v`, or a dense or sparse matrix that
            acts on the flattened state. It sees neither `t` nor `y`.
    """

    rhs: RightHandSide
    mass: Mass

    dt: ClassVar[None] = None  # type: ignore[misc]

    def __init__(self, rhs: RightHandSide, mass: Any) -> None:
        if isinstance(rhs, AbstractFullModel):
            raise TypeError(f"DAE takes a function rhs(t, y, args), not a {type(rhs).__name__}.")
        self.rhs, self.mass = as_rhs(rhs), mass if callable(mass) else MassMatrix(mass)

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        raise TypeError(
            "A DAE gives no slope of its own, which this needs. Run it with jaxrom.solve, project "
            "it with Galerkin or LSPG, or call its .rhs for the right-hand side."
        )


class MassMatrix(eqx.Module):
    matrix: Any

    def __init__(self, matrix: Any) -> None:
        if not (
            scipy.sparse.issparse(matrix) or isinstance(matrix, JAXSparse) or is_traced(matrix)
        ):
            matrix = np.asarray(matrix)
            if matrix.dtype.kind not in "biufc" or not np.isfinite(matrix).all():
                raise ValueError(
                    f"mass must be a function mass(v, args) or a finite matrix, not {matrix!r:.60}."
                )
            matrix = matrix.astype(np.result_type(matrix, np.float32))
            is_large = matrix.ndim == 2 and matrix.size > _LARGE
            if is_large and np.count_nonzero(matrix) < _MOSTLY_ZERO * matrix.size:
                matrix = scipy.sparse.coo_array(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"A mass matrix must be square, not of shape {matrix.shape}. For a diagonal one, "
                "pass mass=lambda v, args: diagonal * v."
            )
        self.matrix = as_args(matrix)

    def __call__(self, v: State, args: Args) -> State:
        flat, restore = ravel_pytree(v)
        if flat.size != self.matrix.shape[0]:
            raise ValueError(
                f"The mass matrix has shape {self.matrix.shape}, and the state {flat.size} entries."
                " It must act on the flattened state."
            )
        matrix = self.matrix.astype(flat.dtype) if isinstance(self.matrix, BCOO) else self.matrix
        product = matrix @ flat if isinstance(matrix, JAXSparse) else matmul(matrix, flat)
        return restore(product.astype(flat.dtype))


class MassAsRate(eqx.Module):
    """M y in the form of a right-hand side, so that it can be traced and folded like one."""

    mass: Mass

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        return times_mass(self.mass, y, args)


def times_mass(mass: Mass, v: State, args: Args) -> State:
    product = watched(mass, v, args)
    if difference := difference_in_form(product, v):
        raise ValueError(
            f"mass returned {difference}. It must return the product M v, laid out as the state "
            "is, and not the matrix: write mass=lambda v, args: matrix(args) @ v."
        )
    return jax.tree.map(lambda own, like: jnp.asarray(own, like.dtype), product, v)


def split_mass(model: Any) -> tuple[Any, Mass | None]:
    """The right-hand side, and the mass if there is one."""
    return (model.rhs, model.mass) if isinstance(model, DAE) else (model, None)
