"""The defect check: the full model is asked whether a reduced run obeys it.

Two reduced models from the same snapshots share their blind spots, such as a term that was never
active in training. The defect ‖R(t, ũ; μ) − V ȧ‖ does not.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import as_state, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.products import inner, matmul
from jaxrom.core.trees import stack
from jaxrom.core.types import Args, RightHandSide
from jaxrom.core.variables import Variables
from jaxrom.dynamics import DAE, as_full_model
from jaxrom.dynamics.dae import split_mass, times_mass
from jaxrom.integrate import AbstractScheme
from jaxrom.integrate.solve import trial_solve
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.options import Workload
from jaxrom.runtime.rhs import evaluate
from jaxrom.validation.numbers import as_floats, namespace_of, on_host
from jaxrom.validation.projected import Path, ProjectedRun

# The states that are checked besides y0, and how many more sets of them a training run gives.
_STATES, _TRAINING_SETS = 8, 2
# To project a defect on more modes than this would take a good part of a short full run.
_LEADING_MODES = 32
# A run's start often has a defect far above the rest, so this part of its span has its own limit.
_EARLY = 1 / 16
# The check fails where the defect points to an error this many times the estimate.
_MARGIN = 3.0
# The defect of a variable that never moved is round-off, which varies by orders of magnitude.
_ROUND_OFF_MARGIN = 1e3


class SteppedModel(NamedTuple):
    """A reduced model with its step and scheme, and the full model if there is one."""

    rom: AbstractReducedModel
    dt: float
    scheme: AbstractScheme
    rhs: RightHandSide | None

    def is_traceable(self, y0: PyTree, args: Args) -> bool:
        return as_full_model(self.rhs).is_traceable(0.0, y0, args)


class Finding(NamedTuple):
    """The worst defect of a run.

    Attributes:
        error: The fluctuation error that it points to.
        ratio: Its size over the largest in training.
    """

    error: Float[Array, "*members"]
    ratio: Float[Array, "*members"]
    variable: Int[Array, "*members"]
    time: Float[Array, "*members"]


class DefectCheck(Kind):
    """What a model's defects were on the training runs, and the error that went with them.

    Each defect is taken whole, and in the leading modes. A stiff model's fine scales have a large
    defect that does no harm, and would hide one that does.

    Attributes:
        labels: The variable of each entry of the flattened state.
        moves: Which variables moved in training.
        grams: VᴴMV on each variable, for the leading modes.
        spreads: The root mean square of each coordinate.
        largest: The largest defects, at any time and after `settled`.
        drifts: The defects that would add up to an error of 1 over a run, with no damping.
        training_error: The error that went with `largest`.
        least_error: An error up to this is expected, whatever the estimate.
    """

    names: tuple[str, ...]
    labels: Int[Array, " n"]
    moves: Bool[Array, " variables"]
    grams: Inexact[Array, "variables k k"]
    spreads: Float[Array, " k"]
    settled: float
    largest: Float[Array, "2 2 variables"]
    drifts: Float[Array, " variables"]
    training_error: float
    least_error: float

    @classmethod
    def of(
        cls,
        model: SteppedModel,
        variables: Variables,
        runs: Sequence[ProjectedRun],
        paths: Sequence[Path],
        training_error: float,
        held_out_error: float,
        tol: float,
        novelty: float = 1.0,
    ) -> Self:
        """`paths` are the model's own solutions of the runs, and must be finite.

        A basis holds its own runs better than new ones, by the factor `novelty`, and a new run's
        defects are that much larger with nothing amiss.
        """
        basis, times = model.rom.basis, [np.asarray(run.full.ts) for run in runs]
        moves = np.any([run.judged for run in runs], axis=0)
        zs = np.concatenate([run.coordinates[:, : basis.rank] for run in runs])
        spreads = np.sqrt(np.mean(abs(zs) ** 2, axis=0))
        span = max(float(np.ptp(ts)) for ts in times)
        leading = min(basis.rank, _LEADING_MODES)
        check = cls(
            names=tuple(variables.names),
            labels=jax.device_put(variables.labels.astype(np.int32)),
            moves=jax.device_put(moves),
            grams=jax.device_put(runs[0].grams[:, :leading, :leading].astype(paths[0].dtype)),
            spreads=jax.device_put(as_floats(np.where(spreads > 0, spreads, 1))),
            settled=max(float(ts[0]) for ts in times) + _EARLY * span,
            largest=jax.device_put(as_floats(np.zeros((2, 2, len(moves))))),
            drifts=jax.device_put(as_floats(np.zeros(len(moves)))),
            training_error=training_error,
            least_error=max(held_out_error, tol / _MARGIN),
        )
        largest = novelty * np.max(
            [check._largest_in(model, run, path) for run, path in zip(runs, paths, strict=True)], 0
        )
        sizes = np.min([np.where(run.judged, run.rms_fluctuations, np.inf) for run in runs], axis=0)
        drifts = np.where(moves, sizes / span, _ROUND_OFF_MARGIN * largest.max(axis=(0, 1)) / tol)
        if isinstance(model.rhs, DAE):  # Its defect is no rate, so only the ratio tells.
            drifts = np.where(moves, 0, drifts)
        largest, drifts = jax.device_put((as_floats(largest), as_floats(drifts)))
        return dataclasses.replace(check, largest=largest, drifts=drifts)

    def examine(
        self, model: SteppedModel, y0: PyTree, ts: Any, path: Any, args: Args
    ) -> Finding | None:
        """For the model's solution `path` from `y0`. None if the full model cannot be asked."""
        if model.rhs is None or (under_transformation() and not model.is_traceable(y0, args)):
            return None
        ts, path = on_host(ts), on_host(path)
        if is_traced((ts, path)):
            ts, path = jnp.asarray(ts), jnp.asarray(path)
        chosen = self._least_usual(path)
        defects = on_host(self._defects_at(chosen, model, y0, ts, path, args))
        xp = namespace_of(defects)
        times = xp.asarray(ts[chosen])
        # y0 is no decoded state, so it is held to the limit of a start wherever it stands.
        is_late = (times > self.settled) & (xp.arange(len(times)) > 0)
        largest = xp.asarray(on_host(self.largest))[is_late.astype(int)]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = defects / largest
            by_drift = defects / on_host(self.drifts)
            errors = xp.minimum(ratios * self.training_error, by_drift)
            errors = xp.nan_to_num(xp.where(on_host(self.moves), errors, by_drift), nan=0)
        worst = xp.unravel_index(xp.argmax(errors), errors.shape)
        return Finding(errors[worst], ratios[worst], worst[2], times[worst[0]])

    def examine_each(
        self, model: SteppedModel, y0: PyTree, ts: Any, paths: Any, args: Args, over: Sequence[str]
    ) -> Finding | None:
        """For a batch. The paths have members first, and so have "y0" and "args" if `over` says."""
        shared = {"y0": as_state(y0, "y0"), "args": args}
        own = {name: shared.pop(name) for name in over if name in shared} | {"path": paths}

        def member(number: int) -> dict[str, Any]:
            return shared | map_arrays(lambda leaf: leaf[number], own)

        if model.rhs is None:
            return None
        if model.is_traceable((first := member(0))["y0"], first["args"]):
            return _examine_each(self, model, ts, own, shared)
        return stack([self.examine(model, ts=ts, **member(i)) for i in range(len(paths))])

    def fails(self, finding: Finding, estimate: Any) -> Bool[Array, "*members"]:
        """Whether the defect is far above what the estimate accounts for."""
        error = on_host(finding.error) / _MARGIN
        return (error > on_host(estimate)) & (error > self.least_error)

    def describe(self, finding: Finding) -> str:
        ratio = float(finding.ratio)
        size = f"{ratio:.3g} times the largest" if ratio < math.inf else "far above any"
        return (
            f"At t = {float(finding.time):.4g}, the full model's rate of "
            f"{self.names[int(finding.variable)]} differs from the reduced model's by a defect "
            f"that is {size} in training."
        )

    def _least_usual(self, path: Any) -> Int[Array, " states"]:
        """The first time, and in each stretch of the rest that whose state is least like any seen.

        A term that was never active tends to wake at an extreme.
        """
        xp = namespace_of(path)
        count = _STATES * math.ceil(len(path) / _STATES)
        stretches = np.linspace(1, len(path) - 1, count).round().astype(int).reshape(_STATES, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            distances = (abs(path / on_host(self.spreads)) ** 2).sum(axis=1)
        chosen = xp.asarray(stretches)[np.arange(_STATES), distances[stretches].argmax(axis=1)]
        return xp.concatenate([xp.zeros(1, chosen.dtype), chosen])

    def _largest_in(
        self, model: SteppedModel, run: ProjectedRun, path: Path
    ) -> Float[np.ndarray, "2 2 variables"]:
        ts, y0 = np.asarray(run.full.ts), jax.tree.map(lambda y: np.asarray(y)[0], run.full.ys)
        evenly = np.linspace(1, len(ts) - 1, _STATES * _TRAINING_SETS).round().astype(int)
        sets = [self._least_usual(path), *np.pad(evenly.reshape(-1, _STATES), ((0, 0), (1, 0)))]
        defects = np.concatenate(
            [self._defects_at(chosen, model, y0, ts, path, run.full.args) for chosen in sets]
        )
        times = ts[np.concatenate(sets)]
        # The last time before `settled` counts as late too, as a call may have any time after it.
        is_late = times >= times[times <= self.settled].max()
        return np.stack([defects.max(axis=0), defects[is_late].max(axis=0)])

    def _defects_at(
        self, chosen: Any, model: SteppedModel, y0: PyTree, ts: Any, path: Any, args: Args
    ) -> Float[Array, "states 2 variables"]:
        variables = self.labels, self.moves, self.grams
        inputs = variables, as_state(y0, "y0"), ts[chosen], path[chosen], args
        if model.is_traceable(y0, args):
            return _defects(model, *inputs)
        reduced = model._replace(rhs=None)
        states, rates = _all_states(reduced, *inputs)
        full_rates = as_full_model(model.rhs).rates(ts[chosen], states, args)
        return _all_norms(reduced, variables, as_state(full_rates, "rates"), rates)


def _workload(model: SteppedModel, *_: Any) -> Workload:
    return Workload(model.rom.basis.layout.size, derivatives=False, large_products=True)


@tuned_jit
def _examine_each(
    check: DefectCheck, model: SteppedModel, ts: Any, own: dict[str, Any], shared: dict[str, Any]
) -> Finding:
    """One member at a time, as each holds several full states."""
    arrays, rest = eqx.partition(own, eqx.is_array)
    return jax.lax.map(
        lambda member: check.examine(model, ts=ts, **eqx.combine(member, rest), **shared), arrays
    )


def _expanded(
    model: SteppedModel, ts: Float[Array, " states"], zs: Inexact[Array, "states k"], args: Args
) -> Inexact[Array, "states 2 n"]:
    """V z and V ȧ at each state. One product reads the modes once for all."""
    basis = model.rom.basis
    slopes = jax.lax.map(lambda point: _slope(model, point[0], point[1], args), (ts, zs))
    return basis.layout.flatten(basis.expand(jnp.stack([zs, slopes], axis=1)))


def _state(
    model: SteppedModel, variables: Any, y0: PyTree, number: Array, change: Inexact[Array, " n"]
) -> PyTree:
    """y0 if it is the first, and otherwise the decoded state."""
    (labels, moves, _), basis, layout = variables, model.rom.basis, model.rom.basis.layout
    state = change if basis.center is None else change + layout.flatten(basis.center)
    # What never moves keeps the value that it was given, whatever the basis makes of it.
    is_decoded = moves[labels] & ((number > 0) | model.rom.has_mass)
    state = jnp.where(is_decoded, state, layout.flatten(y0).astype(state.dtype))
    like = y0 if model.rom.reference.y is None else model.rom.reference.y
    return jax.tree.map(_cast_like, layout.unflatten(state), like)


def _norms(
    model: SteppedModel, variables: Any, full_rate: PyTree, rate: Inexact[Array, " n"]
) -> Float[Array, "2 variables"]:
    """‖R − V ȧ‖ for each variable, whole and within the leading modes."""
    (labels, moves, grams), basis, layout = variables, model.rom.basis, model.rom.basis.layout
    defect = layout.flatten(full_rate) - rate
    weighed = layout.flatten(basis.weigh(layout.unflatten(defect)))
    is_own = labels == jnp.arange(len(moves))[:, None]
    whole = jnp.where(is_own, (defect.conj() * weighed).real, 0).sum(axis=1)
    inside = inner(basis.blocks[0].modes[: grams.shape[-1]].conj(), weighed)
    within = matmul(matmul(inside, grams), inside.conj()).real
    norms = jnp.sqrt(abs(jnp.stack([whole, within])))
    return jax.lax.stop_gradient(jnp.where(jnp.isnan(norms), jnp.inf, norms))


@functools.partial(tuned_jit, workload=_workload)
def _defects(
    model: SteppedModel, variables: Any, y0: PyTree, ts: Array, zs: Array, args: Args
) -> Float[Array, "states 2 variables"]:
    """One state at a time, which stays in the cache."""
    rhs, mass = split_mass(model.rhs)
    layout = model.rom.basis.layout

    def defect(point: tuple[Array, Array, Array]) -> Float[Array, "2 variables"]:
        number, t, (change, rate) = point
        state = _state(model, variables, y0, number, change)
        if mass is not None:
            slope = jax.tree.map(_cast_like, layout.unflatten(rate), state)
            rate = layout.flatten(times_mass(mass, slope, args))
        return _norms(model, variables, evaluate(rhs, t, state, args), rate)

    return jax.lax.map(defect, (jnp.arange(len(ts)), ts, _expanded(model, ts, zs, args)))


# A step that JAX cannot trace is taken between these two.


@tuned_jit
def _all_states(
    model: SteppedModel, variables: Any, y0: PyTree, ts: Array, zs: Array, args: Args
) -> tuple[PyTree, Inexact[Array, "states n"]]:
    changes, rates = _expanded(model, ts, zs, args).swapaxes(0, 1)
    state = functools.partial(_state, model, variables, y0)
    return jax.vmap(state)(jnp.arange(len(ts)), changes), rates


@tuned_jit
def _all_norms(
    model: SteppedModel, variables: Any, full_rates: PyTree, rates: Inexact[Array, "states n"]
) -> Float[Array, "states 2 variables"]:
    return jax.vmap(functools.partial(_norms, model, variables))(full_rates, rates)


def _slope(model: SteppedModel, t: Array, z: Inexact[Array, " k"], args: Args) -> Array:
    """ȧ. A least-squares model or a DAE may have none, so one of its steps stands in."""
    if not (model.rom.least_squares or model.rom.has_mass):
        return model.rom.bind(args)(t, z, args)
    # A least-squares model changes with its step. A DAE does not, and a short one is more exact.
    dt = model.dt if model.rom.least_squares else model.dt / 64
    step = trial_solve(model.rom, z, jnp.stack([t, t + dt]), dt=dt, scheme=model.scheme, args=args)
    return (step.ys[1] - step.ys[0]) / dt


def _cast_like(leaf: Array, like: Any) -> Array:
    return (leaf if jnp.iscomplexobj(like) else leaf.real).astype(like.dtype)
