"""Finding a step that remembers something outside its state, by calling it again."""

from collections.abc import Callable

import jax
import numpy as np

from jaxrom.core.types import State

# An iterative solver that starts from its last answer may differ by this part of the step's change.
_ALLOWED = 1e-4

HIDDEN_STATE = (
    "The step gives another result when it is called again with the same t, y and args, so it "
    "keeps something outside y: a history, a clock or random numbers. Put that in the state, as "
    'in y = {"now": u, "before": u_old}, read the time from t, and draw noise from a key or a '
    "seed that is in y or args."
)


def require_repeatable(
    advance: Callable[[float, State], State], t: float, dt: float, y: State
) -> None:
    """Take two steps, and then the first again. Straight after itself, a history would not show."""
    first = advance(t, y)
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(first)):
        advance(t + dt, first)
        require_same_step(y, first, advance(t, y))


def require_same_step(y: State, first: State, again: State) -> None:
    for leaves in zip(*map(jax.tree.leaves, (y, first, again)), strict=True):
        start, one, other = (1.0 * np.asarray(leaf) for leaf in leaves)
        round_off = 100 * np.finfo(one.dtype).eps * _size(one)
        if _size(other - one) > _ALLOWED * _size(one - start) + round_off:
            raise ValueError(HIDDEN_STATE)


def _size(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0))
