"""A reduced steady model with its first guesses, and what one call of it computes."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxrom.core.kinds import Kind
from jaxrom.core.trees import subtract
from jaxrom.core.types import Args, Coordinates, State
from jaxrom.hyper.reduced_outputs import OutputFunctions, ReducedOutputs
from jaxrom.integrate.members import member_of
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.steady import SteadyState, prepare_steady, steady_state
from jaxrom.integrate.steady_sweep import map_in_groups
from jaxrom.learning.parameters import ParameterMap
from jaxrom.nonlinear.descent import Settings
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import watched
from jaxrom.validation.correction import NewtonCorrection, SteadyScales

# Members that are solved together hold about this many numbers, which stay in the cache.
_AT_ONCE = 2**18
# An affine model reads them only once, and a larger LU is worth waking another core for.
_AT_ONCE_IF_AFFINE = 2**20
# A start next to the solution needs few iterations. More would only delay a "not ok".
_ITERATIONS = 50


class NearestStart(Kind):
    """The training states, by their parameters."""

    parameters: ParameterMap
    points: Float[Array, "runs parameters"]
    coordinates: Inexact[Array, "runs k"]

    @classmethod
    def of(cls, every_args: list[Args], coordinates: Any) -> Self:
        parameters = ParameterMap.of(every_args)
        points = np.array(list(map(parameters, every_args)))
        return cls(*jax.device_put((parameters, points, coordinates)))

    def __call__(self, args: Args) -> Coordinates:
        point = jax.lax.stop_gradient(self.parameters(args))
        return self.coordinates[jnp.argmin(jnp.sum((self.points - point) ** 2, axis=1))]


class SteadyModel(NamedTuple):
    rom: AbstractReducedModel
    starts: NearestStart

    def solve(self, args: Args, differentiable: bool = False, guess: Any = None) -> SteadyState:
        guess = self.starts(args) if guess is None else guess
        _, settings = prepare_steady(self.rom, guess, args, max_iterations=_ITERATIONS)
        return steady_state(self.rom, settings, guess, args, differentiable)


def workload_of_steady(model: SteadyModel, *_: Any) -> Workload:
    return Workload(model.rom.entries, sampled=model.rom.is_sampled)


solve_one = tuned_jit(SteadyModel.solve, workload=workload_of_steady)


@functools.partial(tuned_jit, workload=lambda *_: Workload(large_products=True))
def solve_each(model: SteadyModel, args: Args, differentiable: bool) -> SteadyState:
    rom, first = model.rom, member_of({"args": args}, 0)["args"]
    is_affine = rom.bind(first).affine_form(jnp.zeros(()), first) is not None
    numbers = rom.basis.rank * max(rom.basis.rank, rom.entries)
    size = (_AT_ONCE_IF_AFFINE if is_affine else _AT_ONCE) // numbers
    return map_in_groups(lambda own: model.solve(own, differentiable), args, size)  # type: ignore[no-any-return]


class Judge(NamedTuple):
    """All that measures a reduced state against a full one.

    Attributes:
        functions: The outputs on the full state, if it is they that count.
    """

    scales: SteadyScales
    outputs: ReducedOutputs | None
    functions: OutputFunctions | None

    def error(self, rom: Any, a: Coordinates, exact: State, args: Args) -> Float[Array, " judged"]:
        if self.functions is None or self.outputs is None:
            return self.scales.of_state(rom.basis, subtract(exact, rom.basis.decode(a)))
        t = jnp.zeros(())
        values = {
            name: watched(self.functions[name], t, exact, args) for name in self.scales.outputs
        }
        return self.scales.of_outputs(self.outputs(t, a, args), values)


judged_error = tuned_jit(Judge.error)


class Estimator(NamedTuple):
    judge: Judge
    correction: NewtonCorrection
    full: AbstractModel
    settings: Settings


def estimate(estimator: Estimator, rom: Any, found: SteadyState) -> tuple[Float[Array, ""], State]:
    """The estimate, which is inf after any failure, and the correction that it is from."""
    judge, correction, full, settings = estimator
    y = rom.basis.decode(found.y)
    change = _correction(correction, full, settings, y, found.args)
    return _size_of(judge, rom, found, y, change), change


# A program of its own, as it is the largest and serves every rank.
_correction = tuned_jit(NewtonCorrection.__call__)


@tuned_jit
def _size_of(judge: Judge, rom: Any, found: SteadyState, y: State, change: State) -> Array:
    error = judge.error(rom, found.y, jax.tree.map(jnp.add, y, change), found.args).max()
    return jnp.where(found.ok & ~jnp.isnan(error), error, jnp.inf)
