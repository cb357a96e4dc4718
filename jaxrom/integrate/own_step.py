"""A full model's own step as a scheme, so that the one time loop runs it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.types import Args, State, Time
from jaxrom.integrate.scheme import AbstractScheme, lagrange_weights
from jaxrom.integrate.step import SchemeState, Step, Stepped
from jaxrom.runtime.stale import watched


class _OwnStep(AbstractScheme):
    # That of the saves between steps. The step's own order is not known.
    order: ClassVar[int] = 4
    restartable: ClassVar[bool] = True

    @property
    def can_diverge(self) -> bool:
        return False  # There is no half step, and no equation but the step itself.

    def start(self, model: Any, step: Step, args: Args) -> Time:
        return step.t

    def step(self, model: Any, step: Step, args: Args) -> Stepped:
        # The loop moves the last step's time by round-off, and a simulator may count on it.
        t = step.carried + step.number * step.dt
        y = watched(model.full.advance, t, step.history[0], args)
        return Stepped(y, carried=step.carried)

    def interpolate(self, latest: tuple[State, ...], carried: SchemeState, lag: Any) -> State:
        """Integers keep their value until the next step. NumPy's arrays stay on the host."""
        weights = lagrange_weights(len(latest), lag)

        def between(*leaves: Any) -> Any:
            xp = jnp if isinstance(leaves[0], jax.Array) else np
            if not jnp.issubdtype(leaves[0].dtype, jnp.inexact):
                return xp.stack(leaves)[xp.ceil(lag).astype(int)]
            pairs = zip(weights, leaves, strict=True)
            return sum(xp.asarray(weight, leaves[0].real.dtype) * leaf for weight, leaf in pairs)

        return jax.tree.map(between, *latest)


OWN_STEP = _OwnStep()
