"""Σ θᵢ(t, args) Mᵢ xᵢ: the form in which every linear stretch is stored and applied."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxrom.core.products import matmul
from jaxrom.folding.parts import Factor
from jaxrom.folding.weighted_sum import weighted_sum
from jaxrom.runtime.stored import stored

# A vector x: ("power", d) is the monomials of degree d in the coordinates, and ("term", i) the
# entries of term number i.
Source = tuple[str, int]
ONE: Source = ("power", 0)
COORDINATES: Source = ("power", 1)

_FEWEST_FOR_PRODUCT = 4

Scalars = Mapping[int, Shaped[Array, ""]]
Sources = Mapping[Source, Float[Array, " _"]]


class MatrixKey(NamedTuple):
    factor: Factor
    source: Source


class SeparableMap(eqx.Module):
    """A matrix for each block. The first is the plain offset, which gives the map its size."""

    matrices: tuple[Float[Array, "rows _"], ...]
    blocks: tuple[MatrixKey, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, matrices: Mapping[MatrixKey, np.ndarray], size: int, dtype: Any) -> "SeparableMap":
        kept = {MatrixKey((), ONE): np.zeros((size, 1))}
        kept |= {block: matrix for block, matrix in matrices.items() if matrix.any()}
        arrays = tuple(np.asarray(matrix, dtype) for matrix in kept.values())
        return cls(jax.device_put(arrays), tuple(kept))

    def renumbered(self, numbers: Mapping[int, int]) -> "SeparableMap":
        """With other numbers for its scalars."""
        blocks = [x._replace(factor=tuple(numbers[i] for i in x.factor)) for x in self.blocks]
        return SeparableMap(self.matrices, tuple(blocks))

    def bind(self, scalars: Scalars, sources: Sources) -> "BoundMap":
        """Take in the scalars and sources that are known before the time loop."""
        terms: dict[MatrixKey, list[tuple[Array, list[Array]]]] = {}
        for (factor, source), matrix in zip(self.blocks, self.matrices, strict=True):
            if source in sources:
                matrix, source = matmul(matrix, sources[source])[:, None], ONE
            block = MatrixKey(tuple(i for i in factor if i not in scalars), source)
            known = [scalars[i] for i in factor if i in scalars]
            terms.setdefault(block, []).append((matrix, known))
        sums = {block: _sum_of(own) for block, own in terms.items()}
        offset = sums.pop(MatrixKey((), ONE))[:, 0]
        return BoundMap(offset, jnp.hstack(list(sums.values())) if sums else None, tuple(sums))


class BoundMap(eqx.Module):
    """A map for one value of `args`. Its matrices are joined, so that it costs one product."""

    offset: Float[Array, " rows"]
    matrix: Float[Array, "rows columns"] | None
    blocks: tuple[MatrixKey, ...] = eqx.field(static=True)

    def __call__(self, scalars: Scalars, sources: Sources) -> Float[Array, " rows"]:
        if self.matrix is None:
            return self.offset
        return self.offset + matmul(self.matrix, self._columns(scalars, sources))

    def magnitude(self, scalars: Scalars, sources: Sources) -> Float[Array, " rows"]:
        """The result if nothing cancelled, which sets the size of its round-off."""
        if self.matrix is None:
            return abs(self.offset)
        return abs(self.offset) + matmul(abs(self.matrix), abs(self._columns(scalars, sources)))

    def _columns(self, scalars: Scalars, sources: Sources) -> Float[Array, " columns"]:
        vectors = {ONE: jnp.ones(1, self.offset.dtype), **sources}
        columns = [
            _scaled(vectors[source].astype(self.offset.dtype), [scalars[i] for i in factor])
            for factor, source in self.blocks
        ]
        # XLA would work the scalars out again for every entry of the join.
        pairs = zip(self.blocks, columns, strict=True)
        return jnp.concatenate([stored(x) if block.factor else x for block, x in pairs])


def _sum_of(terms: list[tuple[Array, list[Array]]]) -> Array:
    """Of matrices, each times its scalars."""
    matrices = [matrix for matrix, _ in terms]
    has_switch = any(scalar.dtype == bool for _, scalars in terms for scalar in scalars)
    if has_switch or len(terms) < _FEWEST_FOR_PRODUCT or matrices[0].shape[1] == 1:
        return functools.reduce(operator.add, (_scaled(*term) for term in terms))  # type: ignore[no-any-return]
    weights = [_scaled(jnp.ones((), matrix.dtype), scalars) for matrix, scalars in terms]
    return weighted_sum(weights, matrices)


def _scaled(array: Array, scalars: list[Array]) -> Array:
    """A switch that is off gives zero even beside a NaN, as the `where` that it stands for does."""
    if not scalars:
        return array
    switches = [scalar for scalar in scalars if scalar.dtype == bool]
    numbers = [scalar.astype(array.dtype) for scalar in scalars if scalar.dtype != bool]
    factor = functools.reduce(operator.mul, numbers, jnp.ones((), array.dtype))
    if not switches:
        return factor * array
    on = functools.reduce(operator.and_, switches)
    return jnp.where(on, jnp.where(on, factor, 0) * array, 0)
