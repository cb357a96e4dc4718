"""A starting point for the descent, where the model given blows up on the data."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from jaxrom.tuning.merit import Merit
from jaxrom.tuning.objective import Objective
from jaxrom.tuning.parametrisation import Parameters
from jaxrom.tuning.search import line_searched_lbfgs

# Factors to try on a τ that blows up. Most are below 1, but an unstable Galerkin model needs more.
_FACTORS = [0.7, 0.5, 0.35, 0.25, 1.4, 2.0, 4.0, *(0.5**power for power in range(3, 25))]
_SHORTENING, _ITERATIONS = 5, 60


def feasible_start(
    merit: Merit, x: Parameters, objective: Callable[[int], Objective], window: int
) -> tuple[Merit, Parameters]:
    """`objective` makes the loss for windows that are shorter than `window`."""
    loss_function, has_tau = (
        merit.loss_function,
        merit.loss_function.parametrisation.tau is not None,
    )
    scaled = (
        loss_function.parametrisation.with_tau_times(factor) for factor in _FACTORS if has_tau
    )
    for parametrisation in itertools.chain([loss_function.parametrisation], scaled):
        if loss_function.objective.of(parametrisation(x)) < np.inf:
            return Merit(
                dataclasses.replace(loss_function, parametrisation=parametrisation), merit.stability
            ), x
    tried = f"at any multiple of this tau from {min(_FACTORS):.0e} to {max(_FACTORS):g}"
    if x.matrices:
        x, tried = _after_short_windows(merit, x, objective, window), "after short windows"
        if loss_function.objective.of(loss_function.parametrisation(x)) < np.inf:
            return merit, x
    raise ValueError(
        f"The loss is not finite for this model, nor {tried}. Take a smaller dt, an implicit "
        "scheme, another rank or a short window."
    )


def _after_short_windows(
    merit: Merit, x: Parameters, objective: Callable[[int], Objective], window: int
) -> Parameters:
    """Train on windows that are too short for the model to blow up in, and then on longer ones."""
    if window == 1:
        return x
    shorter = -(-window // _SHORTENING)
    loss_function = dataclasses.replace(merit.loss_function, objective=objective(shorter))
    brief = Merit(loss_function, merit.stability)
    if not np.isfinite(brief(x, with_gradient=True).loss):
        x = _after_short_windows(brief, x, objective, shorter)
    for score in itertools.islice(line_searched_lbfgs(brief, x), _ITERATIONS):
        x = score.parameters
    merit.gradients += brief.gradients
    return x
