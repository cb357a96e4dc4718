"""A short solve that is made many times, with all that is the same in each prepared once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Flag
from jaxrom.integrate.driver import MOST_STEPS, AbstractDriver, RunResult
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.solve import prepare, workload_of
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import have_changed
from jaxrom.runtime.tree_spec import TreeSpec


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
    ) -> None:
        driver = prepare(model, ts, dt, scheme, None, None, 1, differentiable=False)
        self._program, arrays = _run.prepare(y0, args, (driver, model))
        self._spec, own = TreeSpec.of((y0, args))
        self._fixed = jax.device_put(arrays[len(own) :])
        self._times, self._require_args = driver.times, model.require_args

    def serves(self, y0: PyTree, args: Args) -> bool:
        """Whether they have that form, and the user's functions read what they did."""
        return TreeSpec.of((y0, args))[0] == self._spec and not have_changed(self._program.calls)

    def __call__(self, y0: PyTree, args: Args) -> Solution | None:
        """None if the run may have failed."""
        self._require_args(args)
        result, is_sound = self._program(TreeSpec.of((y0, args))[1] + self._fixed)
        if not np.asarray(is_sound):
            return None
        return construct(Solution, ts=self._times, args=args, **result._asdict())


@functools.partial(tuned_jit, workload=workload_of)
def _run(y0: PyTree, args: Args, fixed: tuple[AbstractDriver, Any]) -> tuple[RunResult, Flag]:
    driver, model = fixed
    run = driver.advance(model, driver.begin(model, y0, args), args, jnp.int32(MOST_STEPS))
    result = driver.result(run)
    return result, (result.status == 0) & ~driver.is_suspect(model, run)
