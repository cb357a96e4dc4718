"""Descent on a loss that is rough, and infinite beyond a limit where the model blows up.

Each search yields the points that it reaches, each with a finite loss.
"""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxrom.core.trees import combine, count_entries
from jaxrom.tuning.merit import Loss, Merit, MeritValue
from jaxrom.tuning.parametrisation import Parameters

# A step below this is not worth taking: in log τ, or in hundredths of the rate.
_RESOLUTION, _FINE_RESOLUTION = 1e-3, 1e-7
# A loss this many times the best so far is a blow-up that has not reached inf yet.
_EXPLOSION = 3.0
# L-BFGS remembers as many steps as fit in this many numbers, within these limits.
_MEMORY, _FEWEST_PAIRS, _MOST_PAIRS = 2**20, 10, 400
_combine = jax.jit(combine)


def line_searched_lbfgs(merit: Merit, x: Parameters) -> Iterator[MeritValue]:
    """L-BFGS directions within a trust radius, each cut until the merit falls.

    optax's own line searches want the Wolfe conditions, which cannot hold at that limit, where the
    best τ often lies.
    """
    # For matrices the first trial is nearly always taken, so its gradient is found with its value.
    is_smooth = bool(x.matrices)
    resolution = _FINE_RESOLUTION if is_smooth else _RESOLUTION
    pairs = int(np.clip(_MEMORY // count_entries(x), _FEWEST_PAIRS, _MOST_PAIRS))
    # Whitened matrices have their scale already. Taking it from the last step, which lies along
    # the stiffest directions, stalls the descent in all the others.
    init, update = _lbfgs(pairs, rescaled=not is_smooth)
    state, radius, here = None, 0.5, merit(x, with_gradient=True)
    while here.loss < np.inf and 0 < _largest(here.gradient) < np.inf:
        x, gradient = here.parameters, here.gradient
        if state is not None:
            ascent, state = update(gradient, state, x)
        # With no curvature yet, or one that roughness has spoilt, the radius sets the step.
        if state is None or not _dot(ascent, gradient) > 0:
            ascent, state = update(gradient, init(x), x)
            ascent = _combine((radius / _largest(ascent),), (ascent,))
        full_length = _largest(ascent)
        length = min(radius, full_length)
        radius = max(radius, 2 * length)
        while length >= resolution:
            trial = merit(_combine((1.0, -length / full_length), (x, ascent)), is_smooth)
            if trial.merit < here.merit:
                break
            # A large model's first step can be 1000 times too long, and trials are expensive.
            is_far = is_smooth and not trial.loss < _EXPLOSION * abs(here.loss)
            radius = length = length / (8 if is_far else 2)
        else:
            return
        yield trial
        here = trial if is_smooth else merit(trial.parameters, with_gradient=True)


def guarded_optax(
    optimizer: optax.GradientTransformation, merit: Merit, x: Parameters
) -> Iterator[MeritValue]:
    """Any optax optimiser. A step that blows up is taken back and halved."""
    optimizer = optax.with_extra_args_support(optimizer)

    @eqx.filter_jit
    def update(
        loss_function: Loss, x: PyTree, value: Array, gradient: PyTree, state: PyTree
    ) -> PyTree:
        extras = {"value": value, "grad": gradient, "value_fn": lambda x: loss_function(x)}
        return optimizer.update(gradient, state, x, **extras)

    state, scale, here = optimizer.init(x), 1.0, merit(x, with_gradient=True)
    best = here.loss
    while _largest(here.gradient) < np.inf:
        x = here.parameters
        change, state = update(
            merit.loss_function, x, jnp.asarray(here.merit), here.gradient, state
        )
        while True:
            here = merit(_combine((1.0, scale), (x, change)), with_gradient=True)
            is_bounded = here.loss <= best + (_EXPLOSION - 1) * abs(best)
            if is_bounded and _largest(here.gradient) < np.inf:
                break
            scale /= 2
            if scale < 1e-6:
                return
        best, scale = min(best, here.loss), min(1.0, 1.1 * scale)
        yield here


@functools.cache
def _lbfgs(pairs: int, rescaled: bool) -> tuple[Callable, Callable]:
    method = optax.scale_by_lbfgs(memory_size=pairs, scale_init_precond=rescaled)
    return method.init, jax.jit(method.update)


def _largest(tree: PyTree) -> float:
    """NaN if any entry is."""
    return float(np.max([np.abs(np.asarray(x)).max(initial=0) for x in jax.tree.leaves(tree)]))


def _dot(one: PyTree, other: PyTree) -> float:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return sum(np.vdot(np.asarray(x), np.asarray(y)).real for x, y in pairs)
