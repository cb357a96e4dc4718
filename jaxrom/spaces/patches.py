"""The flat patches of a space, each as a small basis of its own on the whole mesh."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Inexact

from jaxrom.basis.basis import Basis, Block
from jaxrom.basis.layout import Layout
from jaxrom.basis.space import AbstractSpace, Patch
from jaxrom.basis.weights import Weights
from jaxrom.core.products import matmul
from jaxrom.core.trees import construct


class PatchBases(eqx.Module):
    """`bases[patch]` is a `Basis`, whose coordinates are the space's inner ones on that patch."""

    centers: Inexact[Array, "patches n"]
    modes: Inexact[Array, "patches rank n"]
    duals: Inexact[Array, "patches rank n"] | None
    weights: Weights
    layout: Layout = eqx.field(static=True)

    def __getitem__(self, patch: Patch) -> Basis:
        duals = None if self.duals is None else self.duals[patch]
        block = Block(self.modes[patch], self.weights, duals=duals)
        center = self.layout.unflatten(self.centers[patch])
        return construct(Basis, blocks=(block,), center=center, layout=self.layout)


@eqx.filter_jit
def patch_bases(space: AbstractSpace) -> PatchBases:
    basis = space.basis
    origins, frames = origins_and_frames(space)
    duals = basis.blocks[0].duals  # Only a basis of one block has any.
    return PatchBases(
        centers=basis.layout.flatten(basis.decode(origins)),
        modes=basis.layout.flatten(basis.expand(frames)),
        duals=None if duals is None else matmul(frames, duals),
        weights=_joined_weights(basis),
        layout=dataclasses.replace(basis.layout, split=None),
    )


@eqx.filter_jit
def origins_and_frames(
    space: AbstractSpace,
) -> tuple[Inexact[Array, "patches k"], Inexact[Array, "patches rank k"]]:
    """On each flat patch, z = origin + a @ frame."""
    unit = jnp.eye(space.rank, dtype=space.basis.blocks[0].modes.dtype)
    zero = jnp.zeros_like(unit[0])

    def on(patch: Patch) -> tuple[Array, Array]:
        return space.embed(zero, patch), jax.vmap(lambda e: space.push(zero, patch, e))(unit)

    return jax.vmap(on)(jnp.arange(space.flat_patches))


def _joined_weights(basis: Basis) -> Weights:
    """M on the whole flattened state: a patch's modes mix the blocks."""
    layout = basis.layout
    parts: list[Any] = [block.weights for block in basis.blocks]
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if parts[0].ndim == 1:
        return layout.flatten(layout.from_blocks(parts))
    values, indices = [], []
    for part, rows in zip(parts, layout.block_rows(), strict=True):
        sparse = part if isinstance(part, BCOO) else BCOO.fromdense(part, nse=part.size)
        values.append(sparse.data)
        # BCOO pads with indices that are out of range, and they must stay so.
        indices.append(jnp.append(rows, layout.size)[sparse.indices])
    return BCOO((jnp.concatenate(values), jnp.concatenate(indices)), shape=(layout.size,) * 2)
