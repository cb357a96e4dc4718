"""method="regression": gappy POD's rows, with the matrix on them fitted by least squares."""

from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.core.solution import spread
from jaxrom.core.trees import with_fields
from jaxrom.core.types import State
from jaxrom.folding import Structure
from jaxrom.hyper.gappy import FittedRates, Gappy, GappyWithFineScales, fit_rates
from jaxrom.hyper.host_basis import in_batches
from jaxrom.hyper.request import Request
from jaxrom.hyper.ridge import ridge
from jaxrom.hyper.sample import AbstractProjectingSample
from jaxrom.hyper.training import TANGENT, VALUE, ProjectedSnapshot, TrainingVectors
from jaxrom.runtime.rhs import flat_rate

# Fitted on the snapshots alone, the model is unstable. So it must also match the tangents, over a
# distance of this many projection errors, and at least this part of the data's spread.
_REACH, _LEAST_REACH = 2.0, 2e-3


class Regression(Gappy):
    """V⁺R(u) ≈ W PᵀR(ũ), where ũ is the projection of u. So W is a learned closure too."""

    method: ClassVar[str] = "regression"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return None  # With rows chosen by tol, it gains too little on gappy POD to be tried too.

    @classmethod
    def build(cls, request: Request) -> Self:
        rates = fit_rates(request)
        gappy = cls.of_rates(request, rates)
        return with_fields(gappy, projector=regress(request, rates, gappy, closing=True))


class RegressionWithFineScales(GappyWithFineScales):
    """V⁺R(ũ) ≈ W PᵀR(ũ). Aimed at V⁺R(u), W would count the memory a second time."""

    method: ClassVar[str] = "regression"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return None

    @classmethod
    def build(cls, request: Request) -> Self:
        rates = fit_rates(request)
        gappy = cls.of_rates(request, rates)
        return with_fields(gappy, projector=regress(request, rates, gappy, closing=False))


def regress(
    request: Request, rates: FittedRates, gappy: AbstractProjectingSample, closing: bool
) -> Inexact[Array, "k rows"]:
    rows, duals = gappy.rows, request.duals
    size = 3 * (len(rows) + len(duals))
    points = request.rate_points(size)
    vectors, sources = _training_vectors(request, rates, size, len(points))
    inputs, targets = vectors[..., : len(rows)], vectors[..., len(rows) :]
    if closing:
        true = ([_true_rate(request, point) for point in batch] for batch in in_batches(points))
        targets[VALUE] = np.vstack([np.array(batch) @ duals.T for batch in true])[sources]
    vectors[TANGENT] *= _reach(request, points) / np.sqrt(len(duals))

    start = np.asarray(gappy.projector)
    inputs, targets = inputs.reshape(-1, len(rows)), targets.reshape(-1, len(duals))
    # The rows of a cell are nearly alike. An undamped fit weighs their differences so heavily that
    # the model is stiff or unstable, so it is pulled towards the gappy matrix.
    change = ridge(inputs, targets - inputs @ start.T)
    return jax.device_put((start + change.T).astype(start.dtype))


def _training_vectors(
    request: Request, rates: FittedRates, size: int, points: int
) -> TrainingVectors:
    """PᵀR beside V⁺R. Gappy POD's vectors serve again, unless fewer of those fit in memory."""
    rows, duals, scale = rates.part.rows, request.duals, request.root_weights
    if rates.training is None or len(rates.training.sources) != request.vector_count(points, size):
        return request.rates(size, lambda x: np.hstack([x[:, rows], x @ duals.T]))
    vectors, sources = rates.training
    joined = np.dstack([vectors[..., rows] / scale[rows], vectors @ (duals / scale).T])
    return TrainingVectors(joined, sources)


def _snapshot(request: Request, point: ProjectedSnapshot) -> State:
    run, index = point.source.tolist()
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], request.runs[run].ys)


def _true_rate(request: Request, point: ProjectedSnapshot) -> Inexact[np.ndarray, " n"]:
    rate = np.asarray(flat_rate(request.rom.rhs, point.t, _snapshot(request, point), point.args))
    if not np.isfinite(rate).all():
        raise ValueError(
            f"The right-hand side is NaN or inf at the snapshot at t = {point.t:.6g}. Check the "
            'data\'s args, or use method="gappy", which reads no rate there.'
        )
    return rate


def _reach(request: Request, points: list[ProjectedSnapshot]) -> float:
    """How far from the projected snapshots the model may be expected to stray."""
    basis, some = request.basis, spread(points, 20)
    lost = np.array([point.a for point in some]) @ basis.modes + basis.center
    lost -= [basis.flatten(_snapshot(request, point)) for point in some]
    error = np.linalg.norm(request.root_weights * lost) / np.sqrt(len(some))
    extent = np.linalg.norm(np.array([point.a for point in points]).std(axis=0))
    return float(max(_REACH * error, _LEAST_REACH * extent))
