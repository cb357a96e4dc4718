"""More equations, from a full model at states near the runs and at parameters between theirs.

Runs lie on a few curves, and say nothing of what happens just beside them. That is where a model
strays, and what decides whether it comes back.
"""

import functools
import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxrom.basis import Basis
from jaxrom.core.signal import holding, inputs_at
from jaxrom.core.trees import combine
from jaxrom.core.types import Args, State
from jaxrom.dynamics import AbstractFullModel
from jaxrom.learning.inputs import InputMap
from jaxrom.learning.parameters import ParameterMap
from jaxrom.learning.trajectories import RateSamples, Trajectory, as_real, joined
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import cached_traces

# States are moved by at least this part of the largest mode's spread, to stay above round-off.
_LEAST_MOVE = 1e-4
# Each draw of the parameters serves this many states, since a solver may have work to do for each.
_BATCH = 8


@cached_traces()
def sample_model(
    model: AbstractFullModel,
    basis: Basis,
    trajectories: list[Trajectory],
    every_args: list[Args],
    maps: tuple[ParameterMap, InputMap],
    count: int,
    seed: int,
    map_steps: int | None = None,
) -> RateSamples:
    """About `count` samples, less those at which the model gives NaN or inf.

    They are of the rate, or else of the map that takes `map_steps` of the model's own steps.
    """
    (parameters, inputs), rng, found = maps, np.random.default_rng(seed), []
    moves = _move_sizes(basis, np.concatenate([x.states for x in trajectories]))
    for trajectory in itertools.islice(itertools.cycle(trajectories), -(-count // _BATCH)):
        other = every_args[rng.integers(len(every_args))]
        args = _between(every_args[trajectory.run], other, rng.uniform(0, 0.5))
        if inputs.names:
            source = trajectories[rng.integers(len(trajectories))]
            args = holding(inputs_at(rng.choice(source.ts), every_args[source.run]), args)
        picks = rng.integers(len(trajectory.ts), size=_BATCH)
        states = trajectory.states[picks] + moves * rng.normal(size=(_BATCH, len(moves)))
        rates = _projected_rates(model, basis, trajectory.ts[picks], states, args, map_steps or 1)
        finite = np.isfinite(rates).all(axis=1)
        ts, states, rates = trajectory.ts[picks][finite], states[finite], rates[finite]
        if model.dt is not None and map_steps is None:
            # (a⁺ − a)/Δt is the rate at the midpoint, to second order.
            ts, states = ts + model.dt / 2, states + model.dt / 2 * rates
        history = functools.partial(inputs, args=args)
        drawn = trajectory._replace(parameters=np.asarray(parameters(args)), inputs=history)
        found.append(drawn.samples(ts, states, rates))
    return joined(found)


def _move_sizes(basis: Basis, states: Float[np.ndarray, "m k"]) -> Float[np.ndarray, " k"]:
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


def _projected_rates(
    model: AbstractFullModel,
    basis: Basis,
    ts: Float[np.ndarray, " m"],
    states: Float[np.ndarray, "m k"],
    args: Args,
    steps: int,
) -> Float[np.ndarray, "m k"]:
    """The mean over so many steps."""
    dtype = basis.blocks[0].modes.dtype
    if states.shape[1] > basis.rank:
        states, dtype = states.view(complex), np.result_type(dtype, np.complex64)
    ys = _decode(basis, states.astype(dtype))
    found = [rates := model.rates(ts, ys, args)]
    for _ in range(1, steps):
        ts, ys = ts + model.dt, _moved(ys, rates, np.asarray(model.dt))
        found.append(rates := model.rates(ts, ys, args))
    return as_real(np.mean([np.asarray(_project(basis, each)) for each in found], axis=0))


@tuned_jit
def _moved(ys: State, rates: State, dt: Float[np.ndarray, ""]) -> State:
    return combine((1, dt), (ys, rates))


_decode, _project = tuned_jit(Basis.decode), tuned_jit(Basis.project)
