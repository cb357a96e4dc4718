"""`fit`: one set of features, with the ridge that does best on whole runs that it has not seen."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.inputs import one_of
from jaxrom.learning.data import EncodedRuns, relative_error
from jaxrom.learning.evaluator import Learned
from jaxrom.learning.feature_map import FeatureMap
from jaxrom.learning.features import AbstractFeature, with_inputs
from jaxrom.learning.model import SCHEMES, Form, LearnedModel
from jaxrom.learning.regression import ridge_paths
from jaxrom.learning.rollouts import Matrices, RolloutTargets, spectral_radii, squared_errors
from jaxrom.learning.trajectories import RateSamples, Trajectory, joined
from jaxrom.runtime.deadline import check_deadline

# For features of order 1. Less would be lost in the round-off of the Gram matrix.
_RIDGES = np.geomspace(1e-7, 1, 15)
# The largest ridge is taken whose error is within this factor of the least.
_SLACK = 1.03
# An error this large is a blow-up that has not reached inf yet.
_BLOW_UP = 10.0
# |λ Δt| for RK4, which is stable up to 2.6. The Jacobian is known at a few states only.
_STEP_SIZE, _JACOBIANS_PER_RUN = 1.5, 3
# The most steps between saves. Saves show nothing much faster than themselves, so in a fit to data
# alone such an eigenvalue is spurious. Samples of a stiff model do show it.
_MOST_SUBSTEPS, _MOST_SUBSTEPS_WITH_SAMPLES = 8, 64


class Fit(NamedTuple):
    """A model, and the error by which it is compared: see `EncodedRuns.within_basis`."""

    rom: LearnedModel
    score: float


def fit(
    data: EncodedRuns,
    features: Sequence[AbstractFeature],
    *,
    form: Form = "rate",
    ridge: float | None = None,
    use_samples: bool = True,
    give_up_at: float = np.inf,
    seed: int = 0,
) -> Fit:
    """A model with these settings, which are `learn`'s. It warns of nothing.

    Its `sample.error` is inf if it blows up. It compiles nothing.

    Args:
        use_samples: Whether it is fitted to the full model's samples too, if `data` has any.
        give_up_at: A score above this may be reported as inf, which saves most of the time.
    """
    _check(data, features, form, ridge)
    check_deadline()
    ridges = _RIDGES if ridge is None else np.array([float(ridge)])
    features = with_inputs(features, len(data.inputs.names))
    feature_map = FeatureMap.of(features, data.rates.ts, data.rates.states, seed)
    has_samples = use_samples and data.samples_for(form) is not None
    equations = equations_of(data, form, has_samples)

    # One fit without each fold, and last the fit to all runs.
    penalties = feature_map.penalties(data.parameters.count)
    columns = feature_map.columns(equations) / penalties
    left_out = [np.isin(equations.runs, fold) for fold in [*data.folds, []]]
    weights = ridge_paths(columns, equations.rates, ridges, left_out) / penalties

    most = _MOST_SUBSTEPS_WITH_SAMPLES if has_samples else _MOST_SUBSTEPS
    errors, scores, substeps = _judge(data, feature_map, weights, form, most, give_up_at)
    best = np.flatnonzero(scores <= _SLACK * scores.min())[-1]

    blocks = feature_map.split(weights[-1, best], data.parameters.count)
    lead = np.float64(data.interval / 2 if form == "map" else 0)
    fields = blocks, feature_map, data.parameters, data.inputs, lead, ridges[best], errors[best]
    sample = Learned(*_on_device((*fields, bool(data.folds)), data))
    rom = LearnedModel.of(data.basis, sample, form, data.interval / int(substeps[best]))
    return Fit(rom, float(scores[best]))


def with_accurate_step(data: EncodedRuns, rom: LearnedModel) -> LearnedModel:
    """`fit` takes a step that is stable. This halves it while that lowers the error on the runs."""
    if rom.form != "rate":
        return rom
    runs = data.of_runs(data.tried)
    feature_map, weights = jax.device_get((rom.sample.feature_map, rom.sample.blocks))
    matrices = np.array(
        [[np.concatenate(feature_map.contract(weights, x.parameters), -1)] for x in runs]
    )
    targets, tableau = RolloutTargets.of(runs, data.interval), SCHEMES["rate"].tableau

    def error(count: int) -> float:
        squares = squared_errors(
            feature_map, matrices, targets, data.metric, tableau, count, np.inf
        )
        return float(relative_error(squares.sum(axis=0), runs)[0])

    count = round(data.interval / rom.dt)
    least = error(count)
    while count < _MOST_SUBSTEPS and _SLACK * (finer := error(2 * count)) < least:
        count, least = 2 * count, finer
    return LearnedModel.of(data.basis, rom.sample, rom.form, data.interval / count)


def _judge(
    data: EncodedRuns,
    feature_map: FeatureMap,
    weights: Float[np.ndarray, "fits ridges k columns"],
    form: Form,
    most_substeps: int,
    give_up_at: float,
) -> tuple[Float[np.ndarray, " ridges"], Float[np.ndarray, " ridges"], Int[np.ndarray, " ridges"]]:
    """For each ridge, its error, its score, and the steps between saves that it was run with.

    The error is the larger of two. The fits without a fold run that fold. The fit to all runs is
    another model, which may fail alone, and so it runs some of its own.
    """
    tests = [data.of_runs(runs) for runs in [*data.folds, data.tried]]
    members, own = [x for test in tests for x in test], tests[-1]
    pairs = zip((feature_map.split(w, data.parameters.count) for w in weights), tests, strict=True)
    matrices = np.array(
        [np.concatenate(feature_map.contract(w, x.parameters), -1) for w, xs in pairs for x in xs]
    )
    split, substeps = len(members) - len(own), np.ones(weights.shape[1], int)
    if form == "rate":
        substeps = _count_substeps(feature_map, matrices[split:], own, data.interval, most_substeps)

    targets = RolloutTargets.of(members, data.interval)
    errors, scores = np.full((2, len(substeps)), np.inf)
    fluctuation = sum(x.fluctuation.sum() for x in members)
    for count in np.unique(substeps):
        alike, tableau = substeps == count, SCHEMES[form].tableau
        limit = min(give_up_at, _SLACK * scores.min(), _BLOW_UP) ** 2 * fluctuation
        squares = squared_errors(
            feature_map, matrices[:, alike], targets, data.metric, tableau, count, limit
        )
        for found, within_basis in (errors, False), (scores, data.within_basis):
            found[alike] = np.maximum(
                relative_error(squares[:split].sum(axis=0), members[:split], within_basis),
                relative_error(squares[split:].sum(axis=0), own, within_basis),
            )
    return errors, scores, substeps


def equations_of(data: EncodedRuns, form: Form, use_samples: bool = True) -> RateSamples:
    own, samples = data.increments if form == "map" else data.rates, data.samples_for(form)
    return joined([own, samples]) if use_samples and samples else own


def _count_substeps(
    feature_map: FeatureMap,
    matrices: Matrices,
    trajectories: list[Trajectory],
    interval: float,
    most: int,
) -> Int[np.ndarray, " models"]:
    """Powers of two, so that the models fall into few groups that run together."""
    picks = [np.linspace(0, len(x.ts) - 1, _JACOBIANS_PER_RUN).astype(int) for x in trajectories]
    points = [(x.states[i], x.inputs(x.ts[i])) for x, i in zip(trajectories, picks, strict=True)]
    states, inputs = map(np.array, zip(*points, strict=True))
    needed = spectral_radii(feature_map, matrices, states, inputs) * interval / _STEP_SIZE
    return (2 ** np.ceil(np.log2(np.clip(needed, 1, most)))).astype(int)


def _on_device(tree: Any, data: EncodedRuns) -> Any:
    dtype = np.finfo(data.basis.blocks[0].modes.dtype).dtype

    def put(x: Float[np.ndarray, "..."]) -> Any:
        with np.errstate(over="ignore"):
            return jax.device_put(np.array(x, dtype, order="C")) if eqx.is_inexact_array(x) else x

    return jax.tree.map(put, tree)


def _check(data: EncodedRuns, features: Any, form: Any, ridge: Any) -> None:
    one_of(form, tuple(SCHEMES), "form")
    if form == "map" and not data.is_even:
        raise ValueError(
            'form="map" needs one interval between all saves, and these runs have several. Use '
            'form="rate", or save at even times.'
        )
    is_list = isinstance(features, list | tuple) and len(features) > 0
    if not is_list or not all(isinstance(x, AbstractFeature) for x in features):
        raise TypeError(
            "features must be a list such as [Constant(), Linear(), Quadratic()], with the "
            f"brackets, from jaxrom.learning, not {features!r:.60}."
        )
    is_number = isinstance(ridge, numbers.Real) and not isinstance(ridge, bool)
    if ridge is not None and not (is_number and 0 <= ridge < np.inf):
        raise ValueError(f"ridge must be 0 or a positive number such as 1e-4, not {ridge!r}.")
