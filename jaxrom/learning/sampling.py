"""More equations, from a full model at states near the runs and at parameters between theirs.

Runs lie on a few curves, and say nothing of what happens just beside them. That is where a model
strays, and what decides whether it comes back.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxrom.basis import Basis
from jaxrom.core.types import Args
from jaxrom.learning.parameters import ParameterMap
from jaxrom.learning.trajectories import RateSamples, Trajectory, as_real
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.rhs import evaluate

# States are moved by at least this part of the largest mode's spread, to stay above round-off.
_LEAST_MOVE = 1e-4


def sample_model(
    model: Any,
    basis: Basis,
    trajectory: Trajectory,
    every_args: list[Args],
    parameters: ParameterMap,
    moves: Float[np.ndarray, " k"],
    count: int,
    rng: np.random.Generator,
) -> RateSamples:
    """`count` samples round one trajectory, less those at which the model gives NaN or inf."""
    picks = np.resize(rng.permutation(len(trajectory.ts)), count)
    states = trajectory.states[picks] + moves * rng.normal(size=(count, len(moves)))
    own, others = every_args[trajectory.run], rng.integers(len(every_args), size=count)
    drawn = [_between(own, every_args[other], rng.uniform(0, 0.5)) for other in others]
    varying = jax.tree.map(lambda *xs: np.stack(xs), *eqx.filter(drawn, eqx.is_inexact_array))
    fixed = eqx.filter(own, eqx.is_inexact_array, inverse=True)

    dtype = basis.blocks[0].modes.dtype
    coordinates = states if len(moves) == basis.rank else states.view(complex)
    coordinates = coordinates.astype(
        np.result_type(dtype, 1j) if len(moves) > basis.rank else dtype
    )
    ts = trajectory.ts[picks].astype(jax.dtypes.canonicalize_dtype(float))
    rates = as_real(np.asarray(_projected_rates(model, basis, (ts, coordinates, varying), fixed)))

    ps, runs = np.array(list(map(parameters, drawn))), np.full(count, trajectory.run)
    finite = np.isfinite(rates).all(axis=1)
    return RateSamples(states[finite], ps[finite], rates[finite], runs[finite])


def move_sizes(basis: Basis, states: Float[np.ndarray, "m k"]) -> Float[np.ndarray, " k"]:
    """How far to move each coordinate: the spread of the smallest mode in its block."""
    spreads, parts = states.std(axis=0), states.shape[1] // basis.rank
    blocks = np.split(spreads, parts * np.cumsum(basis.ranks)[:-1])
    return np.concatenate([np.full(len(x), max(x.min(), _LEAST_MOVE * x.max())) for x in blocks])


def _between(own: Args, other: Args, part: float) -> Args:
    """Whole numbers and other settings stay as they are in `own`."""
    leaves, structure = jax.tree.flatten(own)
    mixed = [
        (x + part * (y - x)).astype(x.dtype) if eqx.is_inexact_array(x) else x
        for x, y in zip(leaves, jax.tree.leaves(other), strict=True)
    ]
    return jax.tree.unflatten(structure, mixed)


@tuned_jit
def _projected_rates(model: Any, basis: Basis, points: Any, fixed: Args) -> Inexact[Array, "m k"]:
    def rate(point: Any) -> Array:
        t, a, varying = point
        return basis.project(evaluate(model, t, basis.decode(a), eqx.combine(varying, fixed)))

    return jax.lax.map(rate, points)
