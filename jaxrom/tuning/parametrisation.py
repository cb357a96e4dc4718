"""From the numbers that an optimiser moves, all of order 1, to a model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxrom.core.solution import Solution
from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.fine_scales import FineScaleTau
from jaxrom.tuning.forms import TauEncoding, encode
from jaxrom.tuning.objective import with_tau
from jaxrom.tuning.where import leaves_in, with_leaves
from jaxrom.tuning.whitening import Whitened, whiten


class Parameters(NamedTuple):
    tau: PyTree
    matrices: tuple[Array, ...]


class Parametrisation(eqx.Module):
    """`tau` is None where τ is not moved. Every other array that is moved counts as a matrix."""

    rom: AbstractReducedModel
    tau: TauEncoding | None
    matrices: tuple[Whitened, ...]

    def __call__(self, parameters: Parameters) -> Any:
        """The model, in a form that does not change during the descent."""
        rom = self._with_matrices(parameters)
        return rom if self.tau is None else with_tau(rom, self.tau(parameters.tau))

    def final(self, parameters: Parameters) -> Any:
        """The model to hand back."""
        rom = self._with_matrices(parameters)
        return rom if self.tau is None else with_tau(rom, self.tau.final(parameters.tau))

    def with_tau_times(self, factor: float) -> "Parametrisation":
        assert self.tau is not None
        return eqx.tree_at(
            lambda parametrisation: parametrisation.tau.factor, self, factor * self.tau.factor
        )

    def _with_matrices(self, parameters: Parameters) -> AbstractReducedModel:
        leaves = jax.tree.leaves(self.rom)
        moved: dict[int, Array] = {}
        for matrix, change in zip(self.matrices, parameters.matrices, strict=True):
            moved |= _moved(matrix, {number: leaves[number] for number in matrix.numbers}, change)
        return with_leaves(self.rom, moved)


_moved = jax.jit(Whitened.moved)


def parametrise(
    rom: Any, numbers: list[int], runs: list[Solution], dt: float
) -> tuple[Parametrisation, Parameters]:
    """For these leaves of the model, with the parameters at which it is the model."""
    leaves, structure = jax.tree.flatten(rom)
    # T multiplies rates of unlike sizes that are nearly dependent, so it is moved as a matrix.
    has_lengths = rom.has_tau() and not isinstance(rom.tau, FineScaleTau)
    of_tau = set(leaves_in(rom, lambda rom: rom.tau) if has_lengths else [])
    tau, encoding = None, None
    if of_tau.intersection(numbers):
        is_moved = jax.tree.unflatten(structure, [i in numbers for i in range(len(leaves))])
        tau, encoding = encode(rom.tau, dt, is_moved.tau)
    matrices = whiten(rom, [number for number in numbers if number not in of_tau], runs)
    start = Parameters(tau, tuple(matrix.zero(leaves) for matrix in matrices))
    return Parametrisation(rom, encoding, matrices), start
