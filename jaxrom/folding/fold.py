"""A folded function: small matrices, with kernels or monomials between them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike

from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, RightHandSide
from jaxrom.folding.maps import COORDINATES, BoundMap, Scalars, SeparableMap, Source, Sources
from jaxrom.folding.polynomials import monomials
from jaxrom.folding.program import FoldProgram
from jaxrom.folding.subgraph import Vector, to_real
from jaxrom.restriction.program import Slots
from jaxrom.runtime.offline import offline_jit


class Fold(eqx.Module):
    """The function z ↦ tests · R(origin + z · directions) of a `Frame`.

    Attributes:
        operands: For each sampled term, the map to the entries of its operands.
        rate: The map to the result.
        memory: For APG's tensors, the map to V⁺ J Π′R.
    """

    operands: tuple[SeparableMap, ...]
    rate: SeparableMap
    memory: SeparableMap | None
    program: FoldProgram = eqx.field(static=True)

    def for_call(self, rhs: RightHandSide, args: Args) -> "Fold":
        """The same matrices, with the code for signals and tables of this call's lengths."""
        if (program := self.program.for_call(rhs, args)) is self.program:
            return self
        numbers = dict(zip(self.program.scalars, program.scalars, strict=True))
        rate, *operands = (own.renumbered(numbers) for own in (self.rate, *self.operands))
        memory = None if self.memory is None else self.memory.renumbered(numbers)
        return Fold(tuple(operands), rate, memory, program)

    def bind(self, parameters: list[Array], guard: Any = None) -> "BoundFold":
        """Do all the work on the parameters alone. See `TracedRhs.read` for the guard."""
        program = self.program
        known = program.known(parameters)
        rate = self.rate.bind(*known)
        if guard is not None:
            rate = with_fields(rate, offset=rate.offset + guard.astype(rate.offset.dtype))
        return BoundFold(
            operands=tuple(operands.bind(*known) for operands in self.operands),
            rate=rate,
            memory=None if self.memory is None else self.memory.bind(*known),
            for_scalars=program.in_time.prepare(parameters),
            for_terms=tuple(program.kernels[x].prepare(parameters) for x in program.sampled),
            program=program,
        )

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(self, *arguments)`, compiled for a few calls.

        JAX's caches would keep a fold that is passed to `jit` alive, so only its arrays are.
        """
        arrays, structure = jax.tree.flatten(self)

        def evaluate(arrays: list[Array], *arguments: Any) -> Any:
            return function(jax.tree.unflatten(structure, arrays), *arguments)

        return functools.partial(offline_jit(evaluate, rarely_run=True), arrays)


class BoundFold(eqx.Module):
    """A fold for one value of `args`."""

    operands: tuple[BoundMap, ...]
    rate: BoundMap
    memory: BoundMap | None
    for_scalars: Slots
    for_terms: tuple[Slots, ...]
    program: FoldProgram = eqx.field(static=True)

    def __call__(self, t: ArrayLike, z: Vector) -> Vector:
        return self.rate(*self.inputs(t, z))

    def inputs(self, t: ArrayLike, z: Vector) -> tuple[Scalars, Sources]:
        """All that the last map reads."""
        scalars, sources = self.scalars(t), powers(z, self.rate)
        for number, term in enumerate(self.program.sampled):
            sources[self.program.source(term)] = self.term(number, t, scalars, sources)
        return scalars, sources

    def memory_at(self, t: ArrayLike, z: Vector) -> Vector:
        assert self.memory is not None
        return self.memory(self.scalars(t), powers(z, self.memory))

    def scalars(self, t: ArrayLike) -> Scalars:
        return self.program.scalars_at(t, self.for_scalars)

    def term(self, number: int, t: ArrayLike, scalars: Scalars, sources: Sources) -> Vector:
        """The sampled entries of a term, from the sources before it."""
        kernel = self.program.kernels[self.program.sampled[number]]
        return to_real(kernel(t, self.for_terms[number], self.operands[number](scalars, sources)))


def powers(z: Vector, reader: BoundMap) -> dict[Source, Vector]:
    """The coordinates, and those of their higher monomials that a map reads."""
    degrees = {degree for _, (kind, degree) in reader.blocks if kind == "power" and degree > 1}
    return {COORDINATES: z} | {("power", degree): monomials(z, degree) for degree in degrees}
