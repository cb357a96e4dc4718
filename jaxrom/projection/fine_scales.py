"""A memory length for each pair of fine scales, in place of one for them all."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.space import Inner
from jaxrom.core.inputs import as_inexact, is_traced
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates
from jaxrom.projection.apg import APG, AbstractModelTau, times_tau
from jaxrom.projection.mesh import AbstractMesh, Service


class FineScaleTau(AbstractModelTau):
    """The τ of an APG model whose fine scales are u′ = F T F⁺R, so that ȧ = V⁺R + V⁺J u′.

    `fit_fine_scales` makes one from data. T = 0 is Galerkin. T = τ is APG if F and V together are
    complete. `factor * tau` scales T.

    Args:
        basis: F, the M fine modes. They must be orthogonal to the model's basis, in its inner
            product.
        matrix: T: a scalar, its diagonal, or M × M.
    """

    basis: Basis
    matrix: Inexact[Array, "*m"]

    needs: ClassVar[Service] = Service.PROJECTION | Service.FINE_MODES

    def __init__(self, basis: Basis, matrix: ArrayLike) -> None:
        if not isinstance(basis, Basis):
            raise TypeError(
                f"FineScaleTau takes a Basis of fine modes and then T, not {type(basis).__name__}. "
                "jaxrom.tuning.fit_fine_scales finds both."
            )
        self.basis, self.matrix = basis, as_inexact(matrix, "matrix")
        self._check_matrix()

    def require_fit(self, rom: APG) -> None:
        self._check_matrix()
        require_plain_basis(rom)
        if self.basis.layout.shapes != rom.basis.layout.shapes:
            raise ValueError(
                f"The fine modes have shape {self.basis.layout}, and the model's states "
                f"{rom.basis.layout}. Call fit_fine_scales on this model."
            )
        with jax.ensure_compile_time_eval():
            if not is_traced((self.basis, rom.basis)) and _overlap(self.basis, rom.basis):
                raise ValueError(
                    "The fine modes are not orthogonal to this model's basis, so they belong to "
                    "another. Call fit_fine_scales on this model."
                )

    def at(self, rom: APG, t: ArrayLike, a: Inner, args: Args) -> Array:
        """T is applied in `fine_rate`. A finite difference needs its size, to choose a step."""
        if rom.tangent == "exact":
            return jnp.ones((), a.real.dtype)
        size = jax.lax.stop_gradient(abs(self.matrix).max())
        return jnp.where(size > 0, size, 1).astype(a.real.dtype)

    def fine_rate(
        self, mesh: AbstractMesh, rate: PyTree, projected: Coordinates, tau: Array
    ) -> PyTree:
        return mesh.expand_fine(self.of_rate(mesh, rate) / tau, self.basis)

    def coordinates(self, rom: APG, t: ArrayLike, a: Coordinates, args: Args) -> Coordinates:
        """The coordinates of u′. For a hyper-reduced model their cost is free of N."""
        mesh = rom.mesh
        return self.of_rate(mesh, mesh.rate(t, mesh.decode(a), args))

    def fine_state(self, rom: APG, t: ArrayLike, a: Coordinates, args: Args) -> PyTree:
        return self.basis.expand(self.coordinates(rom, t, a, args))

    def of_rate(self, mesh: AbstractMesh, rate: PyTree) -> Coordinates:
        """T F⁺R, given R."""
        fine = mesh.project_fine(rate, self.basis)
        return times_tau(self.matrix, fine).astype(fine.dtype)

    def __rmul__(self, factor: float) -> Self:
        return with_fields(self, matrix=factor * self.matrix)

    def trainable(self) -> PyTree:
        return self.matrix

    def _check_matrix(self) -> None:
        rank = self.basis.rank
        if self.matrix.shape not in ((), (rank,), (rank, rank)):
            raise ValueError(
                f"T has shape {self.matrix.shape}. With {rank} fine modes it must be a scalar, or "
                f"have shape ({rank},) or ({rank}, {rank})."
            )
        if not is_traced(self.matrix) and not np.isfinite(self.matrix).all():
            raise ValueError("T holds NaN or inf; every entry must be finite.")

    def __repr__(self) -> str:
        form = ("scalar", "diagonal", "matrix")[min(self.matrix.ndim, 2)]
        is_zero = eqx.is_array(self.matrix) and not is_traced(self.matrix) and not self.matrix.any()
        form = "zero" if is_zero else form
        return f"FineScaleTau({form} on {self.basis.rank} modes)"


def require_plain_basis(rom: APG) -> None:
    if rom.within is not None:
        raise ValueError(
            f"A tau on the fine scales needs one plain Basis, not {type(rom.within).__name__}, "
            "whose fine scales change along a run. Give this model a scalar tau."
        )


def _overlap(fine: Basis, coarse: Basis) -> bool:
    """Whether a random sum of the fine modes has a part in the coarse basis, beyond round-off."""
    dtype = fine.blocks[0].modes.dtype
    state = fine.expand(np.random.default_rng(0).standard_normal(fine.rank).astype(dtype))
    part = coarse.expand(coarse.project(state))
    sizes = [abs(np.asarray(fine.layout.flatten(x))).max() for x in (part, state)]
    return bool(sizes[0] > 1e-3 * sizes[1])
