"""`select`: the cheapest features and form that do about as well as any on held-out runs."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxrom.learning.data import EncodedRuns
from jaxrom.learning.feature_map import count_columns, count_operations
from jaxrom.learning.features import (
    AbstractFeature,
    AbstractProducts,
    Constant,
    Cubic,
    Forcing,
    Inputs,
    Linear,
    Quadratic,
    Tanh,
    with_inputs,
)
from jaxrom.learning.fit import Fit, equations_of, fit
from jaxrom.learning.model import Form, LearnedModel
from jaxrom.learning.parameters import count_monomials

Features: TypeAlias = Sequence[AbstractFeature]

# A dearer model must cut the error to this part of the best so far.
_GAIN = 0.9
# A map takes one step only, and is no differential equation. So it must cut the error to this part
# of the rate's, and is not tried if that is already below the second number.
_GAIN_OF_A_MAP, _GOOD_RATE = 0.5, 2e-4
# An error this small is that of the spline and the scheme, which more features would only mimic.
_EXACT = 1e-5
# Within the basis, this part of what it loses no longer shows in four digits of the whole error.
_NEGLIGIBLE = 0.01
# The time of a fit grows with the cube of its unknowns. This many take a few seconds.
_MOST_COLUMNS = 2200
_EQUATIONS_PER_UNKNOWN = 2
# Products of the leading modes alone: half of them, within these limits.
_FEWEST_LEADING, _MOST_LEADING = 4, 20
_HIGHEST_CUBIC_RANK = 8
# Or only the largest products: this many for each mode, if that is under half of them.
_PRODUCTS_PER_MODE = 8
# Fewer units than this for each mode add little to a linear model.
_TANH_UNITS, _UNITS_PER_MODE = (64, 128, 256), 4
# A forcing can mimic any run, and would then fail from another start. So it is tried only where the
# error is above the first number, and must cut it to the second part of that.
_UNEXPLAINED, _GAIN_OF_A_FORCING = 0.01, 0.3
_SAVES_PER_PIECE, _MOST_PIECES = 2, 100


def select(
    data: EncodedRuns,
    candidates: Sequence[Features] | None = None,
    *,
    form: Form | None = None,
    ridge: float | None = None,
    tol: float = 0.0,
    seed: int = 0,
) -> LearnedModel:
    """`fit` each of the candidates in turn, and keep the best. It warns of nothing.

    Args:
        data: The runs.
        candidates: Sets of features, the cheapest first. By default `candidate_features(data)`.
        tol: The search ends at the first model whose error is below this.
    """
    best = _select_form(data, candidates or candidate_features(data), form, ridge, tol, seed)
    assert best is not None
    if data.inputs.names and not candidates and best.score > _enough(data, tol):
        richer, goal = _with_input_products(data), _GAIN * best.score
        best = _select_form(data, richer, form or best.rom.form, ridge, tol, seed, goal) or best
    goal = max(_GAIN_OF_A_FORCING * best.score, tol)
    is_explained = best.score <= (tol or _UNEXPLAINED) or goal <= data.projection_error
    if candidates or is_explained or not data.folds:
        return best.rom
    return (_select_form(data, _forced_features(data), form, ridge, tol, seed, goal) or best).rom


def _enough(data: EncodedRuns, tol: float) -> float:
    """The score at which no dearer features are tried."""
    return max(
        tol, _EXACT, data.projection_error * (_NEGLIGIBLE if data.within_basis else 1 / _GAIN)
    )


def _select_form(
    data: EncodedRuns,
    candidates: Sequence[Features],
    form: Form | None,
    ridge: float | None,
    tol: float,
    seed: int,
    to_beat: float = np.inf,
) -> Fit | None:
    """None if no model's score is below `to_beat`."""

    def best_of(form: Form, goal: float) -> Fit | None:
        """None if no candidate's score is below `goal`."""
        best = None
        # Samples are of the Galerkin model, and held-out runs may show the data alone to be better.
        sources = (True, False) if data.samples_for(form) and data.folds else (True,)
        for features, source in itertools.product(candidates, sources):
            found = fit(
                data,
                features,
                form=form,
                ridge=ridge,
                use_samples=source,
                give_up_at=goal,
                seed=seed,
            )
            if found.score < goal or (best is None and goal == np.inf):
                best, goal = found, max(_GAIN * found.score, tol)
                if best.score <= _enough(data, tol):
                    break
        return best

    if (best := best_of(form or "rate", to_beat)) is None:
        return None
    goal = max(_GAIN_OF_A_MAP * best.score, tol)
    is_good = best.score <= max(tol, _GOOD_RATE) or goal <= data.projection_error
    if form is not None or is_good or not data.is_even:
        return best
    return best_of("map", goal) or best


def candidate_features(data: EncodedRuns) -> list[Features]:
    """The sets of features that `learn` tries, from the cheapest rate to the dearest."""
    rank, count = data.rank, data.parameters.count
    highest = _highest_degree(data)
    first = min(highest, 1)

    def with_affine(degree: int, *others: AbstractFeature) -> Features:
        affine = Constant(parameter_degree=degree), Linear(parameter_degree=degree)
        inputs = Inputs(parameter_degree=degree)
        return with_inputs([*affine, *others, inputs], len(data.inputs.names))

    # Parameters that only set the start are best left out, which degree 0 does.
    pairs = sorted({(0, 0), (first, 0), (highest, 0), (highest, first), (highest, highest)})
    found = [with_affine(degree) for degree in range(highest + 1)]
    found += [with_affine(own, Quadratic(parameter_degree=other)) for own, other in pairs]
    if (leading := min(rank // 2, _MOST_LEADING)) >= _FEWEST_LEADING:
        found += [with_affine(degree, Quadratic(leading)) for degree in sorted({0, highest})]
    if (most := _PRODUCTS_PER_MODE * rank) < Quadratic().size(rank) / 2:
        found.append(with_affine(first, Quadratic(most=most)))
    for degree in range(first + 1):
        if rank <= _HIGHEST_CUBIC_RANK:
            products = Quadratic(parameter_degree=degree), Cubic(parameter_degree=degree)
            found.append(with_affine(highest, *products))
        units = [count for count in _TANH_UNITS if count >= _UNITS_PER_MODE * rank]
        found += [with_affine(highest, Tanh(count, parameter_degree=degree)) for count in units]
    most = _MOST_COLUMNS
    if not data.folds:  # Nothing would then show that a model only repeats its runs.
        most = min(most, len(equations_of(data, "rate").rates) // _EQUATIONS_PER_UNKNOWN)
    affordable = [
        x
        for x in found
        if count_columns(x, rank, count) <= most or x is found[0] or x is found[first]
    ]
    return sorted(affordable, key=lambda x: count_operations(x, rank))


def _forced_features(data: EncodedRuns) -> list[Features]:
    saves = max(len(x.ts) for x in data.trajectories)
    pieces, degree = int(np.clip(saves // _SAVES_PER_PIECE, 1, _MOST_PIECES)), _highest_degree(data)
    forcings = [Forcing(pieces, parameter_degree=own) for own in sorted({0, min(degree, 1)})]
    return [(*features, forcing) for features in _families(data) for forcing in forcings]


def _with_input_products(data: EncodedRuns) -> list[Features]:
    degree = min(_highest_degree(data), 1)
    products = [Inputs(2, bilinear, parameter_degree=degree) for bilinear in (False, True)]
    return [(*features[:-1], inputs) for features in _families(data) for inputs in products]


def _families(data: EncodedRuns) -> list[Features]:
    """The most flexible in the parameters, of each kind of set."""
    return list({tuple(map(type, x)): x for x in candidate_features(data)}.values())


def features_like(rom: LearnedModel) -> Features:
    """This model's features, for other runs or more modes. Those add no products."""
    return [
        type(x)(x.modes, len(x.factors[0]), parameter_degree=x.parameter_degree)
        if isinstance(x, AbstractProducts)
        else x
        for x in rom.sample.feature_map.features
    ]


def _highest_degree(data: EncodedRuns) -> int:
    """2, if the parameters take enough values to fix such a polynomial."""
    if (count := data.parameters.count) == 0:
        return 0
    seen = (data.samples or data.rates).parameters
    return 2 if len(np.unique(seen, axis=0)) >= count_monomials(count, 2) else 1
