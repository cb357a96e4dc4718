"""The fixed-step loop as reverse mode needs it: of known length, and with checkpoints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Count
from jaxrom.integrate.grid import Grid
from jaxrom.integrate.loop_body import Carry
from jaxrom.integrate.model import KEPT

# Reverse mode keeps every state between two saves if there are at most this many. Beyond it, it
# keeps about √steps of them and pays one more forward pass.
_STATES_KEPT = 10

Advance = Callable[[Carry], Carry]
Save = Callable[[Carry, Array, Array], PyTree]


def reversible_loop(step: Advance, save: Save, first: Carry, grid: Grid) -> tuple[Carry, PyTree]:
    """The last carry, and all the saves."""
    assert grid.longest is not None
    longest = grid.longest

    def reach_and_save(carry: Carry, target: tuple[Array, Array, Array]) -> tuple[Carry, PyTree]:
        t, stop, lag = target
        carry = _steps(step, carry, None if grid.even else stop, longest)
        return carry, save(carry, t, lag)

    targets = index_leaves((grid.ts, grid.stops, grid.lags), slice(1, None))
    last, later = jax.lax.scan(reach_and_save, first, targets)
    start = save(first, grid.ts[0], grid.lags[0])
    return last, jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys]), start, later)


def _steps(take_step: Advance, carry: Carry, stop: Count | None, longest: int) -> Carry:
    """Step until `stop`, in loops of fixed length.

    With no `stop`, take all `longest` steps, and spare a `cond`, in which XLA copies the basis.
    """
    chunk = longest if longest <= _STATES_KEPT else math.isqrt(longest)
    exact = stop is None and longest % max(chunk, 1) == 0
    end = carry.taken + longest if stop is None else stop

    def repeat(body: Advance, count: int, policy: Any) -> Advance:
        def checkpoint(function: Advance) -> Advance:
            return jax.checkpoint(function, prevent_cse=False, policy=policy)

        def guarded(carry: Carry) -> Carry:
            # The status is left out of the test: under `vmap` it would turn `cond` into `select`.
            # The inner checkpoint keeps the body's intermediates from being copied out of `cond`.
            return jax.lax.cond(carry.taken < end, checkpoint(body), lambda c: c, carry)

        each = checkpoint(body if exact else guarded)
        return lambda c: jax.lax.scan(lambda c, _: (each(c), None), c, length=count)[0]

    steps = repeat(take_step, chunk, jax.checkpoint_policies.save_only_these_names(KEPT))
    return (steps if chunk == longest else repeat(steps, math.ceil(longest / chunk), None))(carry)
