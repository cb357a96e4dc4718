"""A margin of stability: a penalty near the stability limit, and a run beyond the data.

A model's error tends to fall right up to the step at which it blows up. Just beyond that limit a
mode grows too slowly to show in training, and spoils a longer run.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxrom.analysis.stability import step_factor
from jaxrom.basis.encoding import coordinates_of
from jaxrom.core.solution import Solution, spread
from jaxrom.core.tangents import has_tangent, linearize
from jaxrom.integrate.solve import Scheme, trial_solve
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.tuning.states import SampledStates

# By default a model should be stable at a step that is longer by this part.
MARGIN = 0.15
STATES_CHECKED, RUNS_TRIED = 8, 4
# A run whose coordinates grow to this many times the data's has blown up.
BOUND = 3.0
# At the stability limit, the penalty is about ten times the loss.
_WEIGHT = 30.0
# A Jacobian's columns are taken together while they hold no more than this many numbers.
_BATCH_ENTRIES = 2**18


class CriticalModes(eqx.Module):
    """For each state, the left and right eigenvectors of the mode that a step amplifies most."""

    left: Complex[Array, "states n"]
    right: Complex[Array, "states n"]


class StabilityPenalty(eqx.Module):
    """A penalty on an explicit scheme's growth at `dt`, with the Jacobian frozen at `states`."""

    states: SampledStates
    scheme: Any
    dt: float = eqx.field(static=True)

    def inspect(self, rom: AbstractReducedModel) -> tuple[float, CriticalModes | None]:
        """The penalty, and the modes that cause it, if any do."""
        jacobians = np.nan_to_num(np.asarray(_jacobians(rom, self.states)), posinf=0, neginf=0)
        values, vectors = np.linalg.eig(jacobians)
        # No consistent scheme is unstable this near to the origin, as `_penalties` counts it.
        if abs(self.dt * values).max() <= 1:
            return 0.0, None
        penalties = np.asarray(_penalties(self, values.astype(complex)))
        if not penalties.any():
            return 0.0, None
        each, worst = np.arange(len(values)), penalties.argmax(axis=1)
        pair = np.linalg.pinv(vectors)[each, worst], vectors[each, :, worst]
        modes = CriticalModes(*(jnp.asarray(x.astype(complex)) for x in pair))
        return float(penalties.max(axis=1).mean()), modes

    def penalty(self, rom: AbstractReducedModel, modes: CriticalModes) -> Float[Array, ""]:
        """The same number, for its gradient: λ = wᵀJv is stationary in the eigenvectors."""

        def eigenvalue(number: Array) -> Complex[Array, ""]:
            _, tangent = linearize(*self.states.response(rom, number))
            right = modes.right[number]
            parts = jnp.stack([right.real, right.imag]).astype(self.states.zs.real.dtype)
            return jnp.sum(modes.left[number] * jax.lax.complex(*jax.lax.map(tangent, parts)))

        return _penalties(self, jax.lax.map(eigenvalue, jnp.arange(len(self.states)))).mean()


@tuned_jit
def _penalties(stability: StabilityPenalty, values: Complex[Array, "*n"]) -> Float[Array, "*n"]:
    """Growth that the model itself has is not counted, nor Euler's slow growth on slow waves."""
    z = stability.dt * jax.lax.complex(jnp.minimum(values.real, 0), values.imag)
    squares = jnp.minimum(*((x.conj() * x).real for x in (step_factor(stability.scheme, z), z)))
    return _WEIGHT * (jnp.log(jnp.maximum(squares, 1)) / 2) ** 2


@functools.partial(tuned_jit, workload=lambda rom, _: Workload(rom.entries))
def _jacobians(rom: AbstractReducedModel, states: SampledStates) -> Float[Array, "states n n"]:
    def jacobian(number: Array) -> Float[Array, "n n"]:
        rate, point = states.response(rom, number)
        identity = jnp.eye(point.size, dtype=point.dtype)
        if has_tangent(rate, point) and rom.entries * point.size <= _BATCH_ENTRIES:
            return jax.jacfwd(rate)(point)
        return jax.lax.map(linearize(rate, point)[1], identity).T

    return jax.lax.map(jacobian, jnp.arange(len(states)))


def peak_growth(
    rom: AbstractReducedModel, runs: list[Solution], dt: float, scheme: Scheme, horizon: float
) -> float:
    """How large the model grows over `horizon` times the data's span, beside the data itself."""
    peaks, sizes = [], []
    for run in spread(runs, RUNS_TRIED):
        ts, target = np.asarray(run.ts), coordinates_of(rom.basis, run)
        longer = ts[0] + horizon * (ts - ts[0])
        trial = trial_solve(rom, target[0], longer, dt=dt, scheme=scheme, args=run.args)
        if not trial.ok:
            return np.inf
        peaks.append(np.hypot.reduce(abs(np.asarray(trial.ys)), axis=1).max())
        sizes.append(np.linalg.norm(np.asarray(target), axis=1).max())
    return float(max(peaks) / (max(sizes) or 1))
