"""The baseline that needs no reduced model: a cubic spline through the runs, over their args."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact
from scipy.interpolate import CubicSpline, RBFInterpolator

from jaxrom.core.signal import has_signals
from jaxrom.learning.parameters import ParameterMap
from jaxrom.validation.projected import ProjectedRun


def spline_at(
    point: Float[np.ndarray, " d"],
    points: Float[np.ndarray, "runs d"],
    values: Inexact[np.ndarray, "runs *shape"],
) -> Inexact[np.ndarray, "*shape"]:
    """Of several parameters, it is the polyharmonic spline r³. Runs at one point are averaged."""
    points, labels = np.unique(points, axis=0, return_inverse=True)
    means = np.array([values[labels.ravel() == i].mean(axis=0) for i in range(len(points))])
    if len(points) == 1:
        return means[0]
    if points.shape[1] == 1:
        return CubicSpline(points[:, 0], means)(point[0])
    return RBFInterpolator(points, means, kernel="cubic")(point[None])[0]


def spline_error(runs: Sequence[ProjectedRun]) -> float | None:
    """On the worst held-out run and variable. None unless runs at other args share its times."""
    fitted = [run for run in runs if not run.held_out]
    parameters = ParameterMap.of([run.full.args for run in fitted])
    if has_signals(runs[0].full.args):
        return None
    if not parameters.count or not all(np.array_equal(x.full.ts, runs[0].full.ts) for x in runs):
        return None
    points = np.array([parameters(run.full.args) for run in fitted])
    paths = np.array([run.coordinates for run in fitted])
    errors = [
        run.errors(spline_at(np.asarray(parameters(run.full.args)), points, paths)).max()
        for run in runs
        if run.held_out
    ]
    return float(max(errors))
