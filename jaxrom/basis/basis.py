"""The trial basis: ũ = u_ref + V a, and a = V⁺(u − u_ref)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxrom.basis.layout import Layout, cut
from jaxrom.basis.masks import require_modes_outside_mask
from jaxrom.basis.snapshots import as_snapshots
from jaxrom.basis.space import AbstractSpace, Patch
from jaxrom.basis.weights import Weights, read_weights, to_device, weigh
from jaxrom.core.inputs import as_inexact, as_state, is_traced, positive_integer
from jaxrom.core.products import inner, matmul
from jaxrom.core.solution import Solution
from jaxrom.core.trees import describe
from jaxrom.core.types import Coordinates
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.options import Workload


class Block(eqx.Module):
    """One diagonal block of V. Modes are rows, which is the faster order for both products."""

    modes: Inexact[Array, "k n"]
    weights: Weights = None
    singular_values: Float[Array, " _"] | None = None
    # Rows that are biorthogonal to the modes. None where the modes are orthonormal themselves.
    duals: Inexact[Array, "k n"] | None = None
    # The root of the Σσ² that `singular_values` leaves out.
    tail_norm: Float[Array, ""] | None = None

    def project(self, rows: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch k"]:
        duals = self.modes if self.duals is None else self.duals
        return inner(weigh(self.weights, rows), duals.conj())


class Basis(AbstractSpace):
    """A reduced basis. `pod` makes one from snapshots; this constructor, from your own modes.

    `decode` is u = u_ref + V a, and `encode` is a = V⁺(u − u_ref).

    ```python
    own = jaxrom.Basis(runs[0].ys[::10])
    assert np.allclose(own.decode(own.encode(runs[0].ys[10])), runs[0].ys[10])
    ```

    Args:
        modes: States stacked along a first axis, as snapshots are. They must be independent, and
            need not be orthonormal: V⁺ = (VᴴMV)⁻¹VᴴM.
        center: The reference state u_ref, if any.
        weights: The inner product's M: positive values that broadcast to the state, or a positive
            definite matrix, dense or sparse, that acts on the flattened state.
    """

    blocks: tuple[Block, ...]
    center: PyTree[Array] | None
    layout: Layout = eqx.field(static=True)

    def __init__(self, modes: PyTree, *, center: PyTree = None, weights: Any = None) -> None:
        modes = as_snapshots(modes, "modes")
        self.layout = Layout.of(modes, batch_axes=1)
        rows = as_inexact(self.layout.flatten(modes), "modes")
        metric = to_device(read_weights(weights, self.layout))
        self.blocks = (Block(rows, metric, duals=_duals(rows, metric)),)
        self.center = None
        if center is not None and center is not False:
            self.center = as_state(
                self.layout.unflatten(read_center(center, self.layout)), "center"
            )

    @property  # type: ignore[misc]
    def basis(self) -> "Basis":  # type: ignore[override]
        """As a space, a basis is the whole of itself."""
        return self

    def embed(self, a: Coordinates, patch: Patch) -> Coordinates:
        return a

    def locate(self, z: Coordinates, patch: Patch) -> Coordinates:
        return z

    @property
    def rank(self) -> int:
        """K, the number of modes in all."""
        return sum(self.ranks)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of modes in each block."""
        return tuple(block.modes.shape[-2] for block in self.blocks)

    @property
    def singular_values(self) -> Any:
        """All that `pod` computed, kept or not: an array, or one for each block if split."""
        values = tuple(block.singular_values for block in self.blocks)
        return values[0] if self.layout.split is None else values

    @property
    def error_bound(self) -> float | None:
        """A bound on ‖X − decode(encode(X))‖ over all of `pod`'s snapshots X. None without any."""
        blocks: Any = self.blocks
        if blocks[0].singular_values is None:
            return None
        tails = [np.append(b.singular_values[len(b.modes) :], b.tail_norm) for b in blocks]
        return float(np.hypot.reduce(np.concatenate(tails)))

    @property
    def modes(self) -> PyTree[Array]:
        """The K modes as states, stacked along a first axis."""
        return self.expand(jnp.eye(self.rank, dtype=self.blocks[0].modes.dtype))

    @property
    def dual_modes(self) -> PyTree[Array]:
        """The rows of V⁺ as states: `project(y)[k]` is the sum of `dual_modes[k] * y`."""
        rows = [
            weigh(b.weights, b.modes if b.duals is None else b.duals).conj() for b in self.blocks
        ]
        pieces = cut(jnp.eye(self.rank, dtype=rows[0].dtype), list(self.ranks))
        return self.layout.from_blocks(list(map(matmul, pieces, rows)))

    def truncate(self, rank: int) -> "Basis":
        """The leading `rank` modes (of each block) of a basis that `pod` made."""
        rank = positive_integer(rank, "rank")
        if self.blocks[0].duals is not None:
            raise ValueError("Given modes have no order. Use Basis(modes[:rank]) instead.")
        return eqx.tree_at(
            lambda basis: [block.modes for block in basis.blocks],
            self,
            replace_fn=lambda modes: modes[:rank],
        )

    def __repr__(self) -> str:
        blocks = "" if len(self.blocks) == 1 else f" in blocks of {list(self.ranks)}"
        notes = [f"{self.rank} modes{blocks}", f"states of shape {self.layout}"]
        notes += ["centred"] * (self.center is not None)
        notes += ["weighted"] * (self.blocks[0].weights is not None)
        return f"Basis({', '.join(notes)})"

    def encode(self, y: PyTree) -> Inexact[Array, "*batch k"]:
        """a = V⁺(y − u_ref)."""
        return _in_one_program(_project, self, self._checked(y), self.center)

    def decode(self, a: Inexact[ArrayLike, "*batch k"]) -> PyTree[Array]:
        """y = u_ref + V a."""
        return _in_one_program(_expand, self, self.as_coordinates(a), self.center)

    def project(self, rate: PyTree) -> Inexact[Array, "*batch k"]:
        """V⁺ rate: `encode` for rates and differences, in which u_ref plays no part."""
        return _in_one_program(_project, self, self._checked(rate), None)

    def expand(self, a: Inexact[ArrayLike, "*batch k"]) -> PyTree[Array]:
        """V a: `decode` for rates and differences."""
        return _in_one_program(_expand, self, self.as_coordinates(a), None)

    def weigh(self, y: PyTree) -> PyTree[Array]:
        """M y."""
        if all(block.weights is None for block in self.blocks):
            return y
        pairs = zip(self.blocks, self.layout.to_blocks(self._checked(y)), strict=True)
        return self.layout.from_blocks([weigh(block.weights, part) for block, part in pairs])

    def as_coordinates(self, a: Any) -> Inexact[Array, "*batch k"]:
        """`a` as an array, checked to hold one number for each mode."""
        if isinstance(a, Solution):
            raise TypeError("This takes reduced coordinates, not a Solution. Pass its .ys.")
        a = as_state(a, "a")
        if not eqx.is_array(a) or a.shape[-1:] != (self.rank,):
            raise ValueError(
                f"Reduced coordinates must have shape ({self.rank},), not {describe(a)}. "
                "If this is a full state, pass basis.encode(y) instead."
            )
        return a

    def _checked(self, y: PyTree) -> PyTree[Array]:
        leaves = [as_inexact(leaf, "The state") for leaf in self.layout.leaves(y)[0]]
        require_modes_outside_mask(y, [block.modes for block in self.blocks], self.layout)
        return jax.tree.unflatten(self.layout.structure, leaves)


def _workload(basis: Basis, *_: Any) -> Workload:
    return Workload(basis.rank * basis.layout.size, derivatives=False, large_products=True)


@functools.partial(tuned_jit, workload=_workload)
def _project(basis: Basis, y: PyTree, center: PyTree) -> Inexact[Array, "*batch k"]:
    parts = basis.layout.to_blocks(y)
    if center is not None:
        parts = list(map(jnp.subtract, parts, basis.layout.to_blocks(center)))
    pairs = zip(basis.blocks, parts, strict=True)
    return jnp.concatenate([block.project(part) for block, part in pairs], axis=-1)


@functools.partial(tuned_jit, workload=_workload)
def _expand(basis: Basis, a: Inexact[Array, "*batch k"], center: PyTree) -> PyTree[Array]:
    pairs = zip(cut(a, list(basis.ranks)), basis.blocks, strict=True)
    # A product for each block is faster than one batched product.
    change = basis.layout.from_blocks([matmul(piece, block.modes) for piece, block in pairs])
    return change if center is None else jax.tree.map(jnp.add, center, change)


def _in_one_program(function: Any, *arguments: Any) -> Any:
    """One by one, each of its operations would copy all the states. A trace needs no call."""
    return (function.__wrapped__ if under_transformation() else function)(*arguments)


def read_center(center: PyTree, layout: Layout) -> Inexact[Array, " n"]:
    if isinstance(center, str):
        raise TypeError(f"center must be a state, or in pod True for the mean, not {center!r}.")
    flat = None if isinstance(center, bool) else layout.broadcast(center)
    if flat is None:
        raise ValueError(f"center must be a state of shape {layout}, not {describe(center)}.")
    if not is_traced(flat) and not np.isfinite(flat).all():
        raise ValueError("center holds NaN or inf; it must be a finite state.")
    return flat


def _duals(modes: Inexact[Array, "k n"], weights: Weights) -> Inexact[Array, "k n"]:
    """The rows of (V (VᴴMV)⁻¹)ᵀ, by QR so that V's condition number is not squared."""
    rank, size = modes.shape
    diagonal = jnp.sqrt(weights) if isinstance(weights, jax.Array) and weights.ndim == 1 else 1.0
    frame, triangle = jnp.linalg.qr((diagonal * modes).T)
    if not is_traced(triangle):
        lengths = np.linalg.norm(triangle, axis=0)
        independent = np.linalg.matrix_rank(triangle / np.where(lengths > 0, lengths, 1))
        if independent < rank:
            raise ValueError(
                f"modes holds {rank} modes of size {size}, but only {independent} are independent. "
                "Drop the others, or use pod. If the modes are columns, pass the transpose."
            )
    frame = frame.T / diagonal
    gram = inner(frame.conj(), weigh(weights, frame))
    return jnp.linalg.solve(triangle, jnp.linalg.solve(gram, frame.conj())).conj()
