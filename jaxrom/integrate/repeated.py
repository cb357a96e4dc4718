"""A short solve as one program, with all that is the same in each call prepared once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.arrays import arrays_of, map_arrays
from jaxrom.core.foreign import as_times
from jaxrom.core.inputs import is_traced
from jaxrom.core.solution import Solution, Status
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Flag
from jaxrom.integrate.driver import MOST_STEPS, workload_of
from jaxrom.integrate.loop import FixedSteps
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.signal_check import needs_no_warning
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.prepared import PreparedCall

# Of the times, the saves and the args. It runs inside the program.
Test = Callable[[Float[Array, " times"], PyTree, Args], Flag]

# Steps times the entries that each works on. Up to this, a run ends before Ctrl-C would be missed.
_SHORT = 3e6


class Outcome(NamedTuple):
    """A solution, and what the program found out about it.

    Attributes:
        is_suspect: Whether it has grown so much that it must be checked for divergence.
        is_usual: Whether it ended well, and there is nothing to warn of.
    """

    solution: Solution
    is_suspect: bool
    is_usual: bool


class RepeatedSolve:
    """One model at one set of times, for starts and `args` of one form. It hears no Ctrl-C."""

    def __init__(
        self,
        driver: FixedSteps,
        model: AbstractModel,
        y0: PyTree,
        args: Args,
        test: Test | None = None,
    ) -> None:
        self._call = PreparedCall(_run, (driver, model, test), (y0, args))
        self._driver, self._times = driver, driver.times
        self._latest: tuple[list[int], Any, Any] = [], None, None

    def __call__(self, y0: PyTree, args: Args) -> Outcome:
        """For the values that it was made with."""
        return self._outcome(arrays_of((y0, args)))

    def again(self, y0: PyTree, args: Args) -> Outcome | None:
        """For other values. None unless the program still serves them."""
        arrays = self._call.arrays_of(y0, args)
        return None if arrays is None else self._outcome(arrays)

    def _outcome(self, arrays: list[Any]) -> Outcome:
        ys, args, ending = self._call(arrays)
        code, is_suspect, passed, *counts = ending = np.asarray(ending).tolist()
        # Each result of a program takes microseconds, and most runs end alike.
        if (latest := self._latest)[0] != ending:
            latest = self._latest = ending, *self._driver.ending(code, counts)
        fields = {"status": latest[1], "stats": dict(latest[2])}
        solution = construct(Solution, ts=self._times, ys=ys, args=args, **fields)
        return Outcome(solution, is_suspect, passed and code == Status.OK and not is_suspect)


def is_short(driver: FixedSteps, model: AbstractModel) -> bool:
    """Whether a reduced model's run is so little work that a call's own cost would show."""
    if driver.scheme.iterates:
        return False
    steps, rank = np.asarray(driver.grid.stops)[-1], model.state_shapes[0].size  # type: ignore[index]
    # A scheme that is not explicit may take a tangent for each coordinate.
    rates = 1 if driver.scheme.explicit else rank / 4
    return bool(steps * float(rates * model.entries + rank**2 / 4) <= _SHORT)


def settings_key(model: Any, ts: Any, dt: Any, scheme: Any) -> tuple[Any, ...] | None:
    """Equal for the same settings. None unless they and the model allow a `RepeatedSolve`."""
    if not isinstance(model, AbstractModel) or not model.is_sampled or model.involves_mass:
        return None
    structure: Any
    leaves, structure = jax.tree.flatten(scheme)
    is_plain = all(isinstance(x, int | float | None) for x in [dt, *leaves])
    if not is_plain or jax.device_count() > 1 or is_traced(ts):
        return None
    return (*times_key(ts), dt, type(dt), structure, *leaves)


def times_key(ts: Any) -> tuple[Any, ...]:
    """Equal for the same times."""
    ts = ts if type(ts) is np.ndarray and ts.dtype == float else np.asarray(as_times(ts))
    return ts.tobytes(), ts.dtype, ts.shape


@functools.partial(tuned_jit, workload=lambda fixed, *_: workload_of(fixed))
def _run(
    fixed: tuple[FixedSteps, AbstractModel, Test | None], y0: PyTree, args: Args
) -> tuple[PyTree, Args, Int[Array, " numbers"]]:
    driver, model, test = fixed
    run = driver.advance(model, driver.begin(model, y0, args), args, jnp.int32(MOST_STEPS))
    passed = needs_no_warning(args, driver.times, driver.grid.dt)
    passed &= test is None or test(driver.times, run.ys, args)
    carry = run.position.carry
    ending = [carry.status, driver.is_suspect(model, run), passed, *jax.tree.leaves(carry.stats)]
    # The caller may change its own args.
    return run.ys, map_arrays(jnp.copy, args), jnp.array(ending, jnp.int32)
