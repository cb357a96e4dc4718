"""Units for a model's matrices in which every direction moves the rate alike.

A matrix multiplies inputs of unlike sizes that are nearly dependent, such as the rates on
neighbouring rows. Descent on its raw entries hardly moves. It is changed instead by X S, where
S x has unit covariance for its inputs x. Those are read off the gradients of the rate, so no kind
of evaluator or space need say what they are.
"""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxrom.core.products import matmul
from jaxrom.core.solution import Solution
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.tuning.states import SampledStates
from jaxrom.tuning.where import with_leaves

# An entry of 1 in X changes the rate by about this part of its size.
_UNIT = 0.01
# States are moved off the data by this part of its spread, to where a run may stray.
_NOISE = 0.01
# A variance this small, beside inputs of variance 1, is magnified no further.
_FLOOR = 1e-6
_SAMPLES_PER_COLUMN, _FEWEST_SAMPLES, _MOST_SAMPLES = 8, 128, 4096
# Wider matrices only have their columns scaled.
_MOST_COLUMNS = 1000


class Whitened(eqx.Module):
    """Leaves of a model that stand side by side as one matrix, or one for each patch."""

    factor: Inexact[Array, "patches columns columns"] | Float[Array, "patches columns"]
    numbers: tuple[int, ...] = eqx.field(static=True)

    def zero(self, leaves: list[Any]) -> Float[Array, "parts patches rows columns"]:
        """X at the start. A complex X is held as its real and imaginary parts."""
        joined = jax.eval_shape(_join, [leaves[number] for number in self.numbers])
        shape = (1 + (joined.dtype.kind == "c"), *joined.shape)
        return jax.device_put(np.zeros(shape, jnp.finfo(joined.dtype).dtype))

    def moved(self, leaves: dict[int, Array], parts: Array) -> dict[int, Array]:
        """The leaves plus X S, by their numbers."""
        x = parts[0] if len(parts) == 1 else jax.lax.complex(*parts)
        is_diagonal = self.factor.ndim == 2
        change = x * self.factor[:, None] if is_diagonal else matmul(x, self.factor)
        own = [leaves[number] for number in self.numbers]
        ends = np.cumsum([_as_matrices(leaf).shape[-1] for leaf in own])
        return {
            number: leaf + piece.reshape(leaf.shape).astype(leaf.dtype)
            for number, leaf, piece in zip(
                self.numbers, own, jnp.split(change, ends[:-1], axis=-1), strict=True
            )
        }


def whiten(
    rom: AbstractReducedModel, numbers: list[int], runs: list[Solution]
) -> tuple[Whitened, ...]:
    if not numbers:
        return ()
    groups, leaves = _side_by_side(rom, numbers), jax.tree.leaves(rom)
    shapes = [jax.eval_shape(_join, [leaves[i] for i in group]).shape for group in groups]
    wanted = _SAMPLES_PER_COLUMN * max(patches * columns for patches, _, columns in shapes)
    count = int(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES))
    states = SampledStates.along(rom, runs, count)
    sizes, inputs = jax.device_get(_probe(rom, groups, states, count))
    # A state that was moved off the data may have no rate.
    finite = np.all([np.isfinite(x).reshape(count, -1).all(axis=1) for x in (sizes, *inputs)], 0)
    size = np.sqrt(np.mean(sizes[finite] ** 2)) if finite.any() else 0.0
    return tuple(
        Whitened(
            jax.device_put((_UNIT * size * _inverse_root(x[finite], shape[1])).astype(x.dtype)),
            group,
        )
        for group, shape, x in zip(groups, shapes, inputs, strict=True)
    )


def _side_by_side(rom: AbstractReducedModel, numbers: list[int]) -> tuple[tuple[int, ...], ...]:
    """The matrices of one tuple are taken to be the blocks of one sum, as a fold's are."""
    leaves = jax.tree.leaves_with_path(rom)

    def family(number: int) -> Any:
        path, leaf = leaves[number]
        is_block = isinstance(path[-1], jax.tree_util.SequenceKey) and leaf.ndim == 2
        return (path[:-1], len(leaf), leaf.dtype) if is_block else number

    return tuple(tuple(group) for _, group in itertools.groupby(numbers, family))


def _as_matrices(leaf: Array) -> Inexact[Array, "patches rows columns"]:
    return leaf.reshape(1, -1, 1) if leaf.ndim < 2 else leaf.reshape(-1, *leaf.shape[-2:])


def _join(leaves: list[Array]) -> Inexact[Array, "patches rows columns"]:
    return jnp.concatenate(list(map(_as_matrices, leaves)), axis=-1)


@functools.partial(
    tuned_jit, workload=lambda rom, *_: Workload(rom.entries, rarely_run=rom.is_sampled)
)
def _probe(
    rom: AbstractReducedModel,
    groups: tuple[tuple[int, ...], ...],
    states: SampledStates,
    count: int,
) -> tuple[Float[Array, " samples"], list[Inexact[Array, "samples patches columns"]]]:
    """For each sample, the size of the rate, and each matrix's input times its effect."""
    leaves = jax.tree.leaves(rom)
    spread = jnp.linalg.norm(jnp.std(states.zs, axis=0))

    def sample(number: Array, key: Array) -> tuple[Array, list[Array]]:
        off_data, mixture = jax.random.split(key)

        def mixed_rate(own: dict[int, Array]) -> tuple[Array, Array]:
            rate_at, x = states.response(with_leaves(rom, own), number % len(states))
            noise = _NOISE * spread / x.size**0.5 * jax.random.normal(off_data, x.shape, x.dtype)
            rate = rate_at(x + noise)
            signs = jax.random.rademacher(mixture, rate.shape, rate.dtype)
            return jnp.sum(signs * rate), jnp.linalg.norm(rate)

        own = {i: leaves[i] for group in groups for i in group}
        slopes, size = jax.grad(mixed_rate, has_aux=True)(own)
        return size, [_input_of(_join([slopes[i] for i in group])) for group in groups]

    keys = jax.random.split(jax.random.key(0), count)
    return jax.lax.map(lambda pair: sample(*pair), (jnp.arange(count), keys))


def _input_of(slope: Inexact[Array, "patches rows columns"]) -> Inexact[Array, "patches columns"]:
    """The gradient for W in W x is c xᵀ. This is its largest row, with the norm of the whole."""
    norms = jnp.linalg.norm(slope, axis=-1, keepdims=True)
    largest = jnp.take_along_axis(slope, jnp.argmax(norms, axis=1, keepdims=True), axis=1)[:, 0]
    most = norms.max(axis=1)
    return largest * jnp.linalg.norm(norms, axis=1) / jnp.where(most > 0, most, 1)


def _inverse_root(inputs: Inexact[np.ndarray, "samples patches columns"], rows: int) -> np.ndarray:
    """S, for each patch. A column that the data never reaches is not moved."""
    x = np.moveaxis(inputs, 0, 1).astype(np.result_type(inputs, float))
    x = x / np.sqrt(rows * max(len(inputs), 1))
    sizes = np.linalg.norm(x, axis=1)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    if x.shape[-1] > _MOST_COLUMNS:
        return scales
    x = x * scales[:, None]
    variances, directions = np.linalg.eigh(x.mT @ x.conj())
    return directions.conj().mT * scales[:, None] / np.sqrt(variances + _FLOOR)[..., None]
