"""A bare `SteadyReduction.steady` as one program, which is prepared once."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.automatic.steady_model import SteadyModel, workload_of_steady
from jaxrom.core.arrays import arrays_of
from jaxrom.core.inputs import as_arguments
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Coordinates, Flag
from jaxrom.integrate.steady import SteadyState
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.prepared import PreparedCall

Test = Callable[[Args], Flag]

_STATS = "iterations", "residual", "step", "singular"


class RepeatedSteady:
    """For `args` and guesses of one form."""

    def __init__(self, model: SteadyModel, test: Test, args: Args, guess: Any) -> None:
        self._call = PreparedCall(_solve, (model, test), (args, guess))
        self._require_args = model.rom.args_check()

    def __call__(self, args: Args, guess: Any) -> SteadyState:
        """For the values that it was made with, as `as_args` gave them."""
        return self._outcome(arrays_of((args, guess)), args)[0]

    def again(self, args: Args) -> SteadyState | None:
        """With no guess. None unless the program serves, converges, and `args` pass the test."""
        self._require_args(args)
        if (arrays := self._call.arrays_of(args := as_arguments(args), None)) is None:
            return None
        found, is_usual = self._outcome(arrays, args)
        return found if is_usual else None

    def _outcome(self, arrays: list[Any], args: Args) -> tuple[SteadyState, bool]:
        y, scalars = self._call(arrays)
        ending = np.asarray(scalars)
        is_usual, status, iterations, _, _, singular = ending.tolist()
        values = np.int32(iterations), ending[3], ending[4], np.bool_(singular)
        stats = dict(zip(_STATS, values, strict=True))
        found = construct(SteadyState, y=y, args=args, status=np.int32(status), stats=stats)
        return found, bool(is_usual)


@functools.partial(tuned_jit, workload=lambda fixed, *_: workload_of_steady(fixed[0]))
def _solve(
    fixed: tuple[SteadyModel, Test], args: Args, guess: Any
) -> tuple[Coordinates, Float[Array, " 6"]]:
    """The scalars are joined, as each result of a program takes a microsecond."""
    model, test = fixed
    found = model.solve(args, guess=guess)
    ending = [found.ok & test(args), found.status, *(found.stats[name] for name in _STATS)]
    return found.y, jnp.array(ending, found.stats["residual"].dtype)
