"""A short solve that is made many times, with all that is the same in each prepared once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Flag
from jaxrom.integrate.driver import MOST_STEPS, RunResult
from jaxrom.integrate.loop import FixedSteps
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.signal_check import needs_no_warning
from jaxrom.integrate.solve import prepare, workload_of
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import have_changed
from jaxrom.runtime.tree_spec import TreeSpec

# Of the times, the saves and the args. It runs inside the program.
Test = Callable[[Float[Array, " times"], PyTree, Args], Flag]

_PASSED, _FAILED_TEST, _UNSOUND = range(3)


class RepeatedSolve:
    """One model at one set of times, for starts and `args` of one form.

    It is one program, and so cannot be interrupted. A run that goes wrong is left to `solve`, which
    says what happened.
    """

    def __init__(
        self,
        model: AbstractModel,
        dt: float,
        scheme: AbstractScheme,
        y0: PyTree,
        ts: Float[np.ndarray, " times"],
        args: Args,
        test: Test,
    ) -> None:
        driver: Any = prepare(model, ts, dt, scheme, None, None, 1, differentiable=False)
        self._program, arrays = _run.prepare(y0, args, test, (driver, model))
        self._spec, own = TreeSpec.of((y0, args))
        self._fixed = jax.device_put(arrays[len(own) :])
        self._times, self._require_args = driver.times, model.require_args
        # Each result of a program takes microseconds, and these are the same in every sound run.
        self._known = None if scheme.iterates else jax.device_put(driver.after_all_steps())

    def serves(self, spec: TreeSpec) -> bool:
        """Whether `(y0, args)` has that form, and the user's functions read what they did."""
        return spec == self._spec and not have_changed(self._program.calls)

    def __call__(self, arrays: list[Any], args: Args) -> tuple[Solution | None, bool]:
        """From the arrays of `(y0, args)`: None if the run may have failed, and `test`'s result."""
        self._require_args(args)
        result, args, outcome = self._program(arrays + self._fixed)
        _, status, stats = self._known or result
        solution = construct(
            Solution, ts=self._times, ys=result.ys, args=args, status=status, stats=dict(stats)
        )
        outcome = np.asarray(outcome).item()
        return None if outcome == _UNSOUND else solution, outcome == _PASSED


@functools.partial(tuned_jit, workload=workload_of)
def _run(
    y0: PyTree, args: Args, test: Test, fixed: tuple[FixedSteps, Any]
) -> tuple[RunResult, Args, Int[Array, ""]]:
    driver, model = fixed
    run = driver.advance(model, driver.begin(model, y0, args), args, jnp.int32(MOST_STEPS))
    result = driver.result(run)
    passed = test(driver.times, result.ys, args)
    passed &= needs_no_warning(args, driver.times, driver.grid.dt)
    outcome = jnp.where(passed, _PASSED, _FAILED_TEST)
    outcome = jnp.where((result.status == 0) & ~driver.is_suspect(model, run), outcome, _UNSOUND)
    if "iterations" not in result.stats:
        result = result._replace(status=None, stats=None)  # type: ignore[arg-type]
    return result, map_arrays(jnp.copy, args), outcome  # The caller may change its own.
