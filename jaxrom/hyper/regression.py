"""method="regression": gappy POD's rows, with the matrix on them fitted by least squares."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.core.solution import spread
from jaxrom.core.trees import index_leaves, with_fields
from jaxrom.core.types import State
from jaxrom.folding import Structure
from jaxrom.hyper.gappy import Gappy, GappyWithFineScales
from jaxrom.hyper.request import Request
from jaxrom.hyper.ridge import ridge
from jaxrom.hyper.sample import AbstractProjectingSample
from jaxrom.hyper.training import TANGENT, VALUE, ProjectedSnapshot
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
        gappy = super().build(request)
        return with_fields(gappy, projector=_regress(request, gappy, closing=True))


class RegressionWithFineScales(GappyWithFineScales):
    """V⁺R(ũ) ≈ W PᵀR(ũ). Aimed at V⁺R(u), W would count the memory a second time."""

    method: ClassVar[str] = "regression"

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return None

    @classmethod
    def build(cls, request: Request) -> Self:
        gappy = super().build(request)
        return with_fields(gappy, projector=_regress(request, gappy, closing=False))


def _regress(
    request: Request, gappy: AbstractProjectingSample, closing: bool
) -> Inexact[Array, "k rows"]:
    rows, duals = gappy.rows, request.duals
    size = 3 * (len(rows) + len(duals))
    vectors, sources = request.rates(size, lambda x: np.hstack([x[:, rows], x @ duals.T]))
    points = request.rate_points(size)
    inputs, targets = vectors[..., : len(rows)], vectors[..., len(rows) :]
    if closing:
        targets[VALUE] = np.array([duals @ _true_rate(request, x) for x in points])[sources]
    vectors[TANGENT] *= _reach(request, points) / np.sqrt(len(duals))

    start = np.asarray(gappy.projector)
    inputs, targets = inputs.reshape(-1, len(rows)), targets.reshape(-1, len(duals))
    # The rows of a cell are nearly alike. An undamped fit weighs their differences so heavily that
    # the model is stiff or unstable, so it is pulled towards the gappy matrix.
    change = ridge(inputs, targets - inputs @ start.T)
    return jnp.asarray(start + change.T, start.dtype)


def _snapshot(request: Request, point: ProjectedSnapshot) -> State:
    run, index = point.source.tolist()
    return index_leaves(request.runs[run].ys, index)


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
    basis = request.rom.basis
    center = 0 if basis.center is None else np.asarray(basis.layout.flatten(basis.center))

    def lost(point: ProjectedSnapshot) -> float:
        moved = np.asarray(basis.layout.flatten(_snapshot(request, point))) - center
        return float(np.linalg.norm(request.root_weights * (moved - point.a @ request.modes)))

    error = np.sqrt(np.mean([lost(point) ** 2 for point in spread(points, 20)]))
    extent = np.linalg.norm(np.array([point.a for point in points]).std(axis=0))
    return float(max(_REACH * error, _LEAST_REACH * extent))
