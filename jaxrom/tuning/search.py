"""Descent on a loss that is rough, and infinite beyond an edge where the model blows up.

Each search yields the points that it reaches, each with a finite loss, and takes one gradient for
each.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxrom.core.trees import all_finite, combine

Value = Callable[[PyTree], Array]
ValueAndGradient = Callable[[PyTree], tuple[Array, PyTree]]
Points = Iterator[tuple[PyTree, float]]

# A step in log τ below this is not worth taking.
_RESOLUTION = 1e-3
# A loss this many times the best so far is a blow-up that has not reached inf yet.
_EXPLOSION = 3.0
_LBFGS = optax.scale_by_lbfgs()
_lbfgs_update = jax.jit(_LBFGS.update)


def line_searched_lbfgs(value: Value, value_and_gradient: ValueAndGradient, x: PyTree) -> Points:
    """L-BFGS directions within a trust radius, each cut until the loss falls.

    optax's own line searches want the Wolfe conditions, which cannot hold at the edge, where the
    best τ often lies.
    """
    state, radius = None, 0.5
    while True:
        loss, gradient = value_and_gradient(x)
        if not all_finite(gradient) or _largest(gradient) == 0:
            return
        if state is not None:
            ascent, state = _lbfgs_update(gradient, state, x)
        # With no curvature yet, or one that roughness has spoilt, the radius sets the step.
        if state is None or not optax.tree.vdot(ascent, gradient) > 0:
            ascent, state = _lbfgs_update(gradient, _LBFGS.init(x), x)
            ascent = combine((radius / _largest(ascent),), (ascent,))
        length = min(radius, _largest(ascent))
        radius = max(radius, 2 * length)
        while length >= _RESOLUTION:
            trial = combine((1, -length / _largest(ascent)), (x, ascent))
            if (trial_loss := float(value(trial))) < loss:
                break
            radius = length = length / 2
        else:
            return
        x = trial
        yield x, trial_loss


def guarded_optax(
    optimizer: optax.GradientTransformation,
    value: Value,
    value_and_gradient: ValueAndGradient,
    x: PyTree,
) -> Points:
    """Any optax optimiser. A step that blows up is taken back and halved."""
    optimizer = optax.with_extra_args_support(optimizer)

    @eqx.filter_jit
    def update(value: Value, x: PyTree, loss: Array, gradient: PyTree, state: PyTree) -> PyTree:
        extras = {"value": loss, "grad": gradient, "value_fn": lambda x: value(x)}
        return optimizer.update(gradient, state, x, **extras)

    state, scale = optimizer.init(x), 1.0
    loss, gradient = value_and_gradient(x)
    best = float(loss)
    while all_finite(gradient):
        change, state = update(value, x, loss, gradient, state)
        while True:
            trial = combine((1, scale), (x, change))
            loss, gradient = value_and_gradient(trial)
            if loss <= best + (_EXPLOSION - 1) * abs(best) and all_finite(gradient):
                break
            scale /= 2
            if scale < 1e-6:
                return
        x, best, scale = trial, min(best, float(loss)), min(1.0, 1.1 * scale)
        yield x, float(loss)


def _largest(tree: PyTree) -> float:
    return max(float(np.abs(leaf).max(initial=0)) for leaf in jax.tree.leaves(tree))
