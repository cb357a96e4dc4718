"""The baseline that needs no reduced model: a cubic spline through the runs, over their args."""

from collections.abc import Sequence

import numpy as np

from jaxrom.core.signal import has_signals
from jaxrom.learning.parameters import ParameterMap
from jaxrom.validation.interpolation import spline_through
from jaxrom.validation.projected import ProjectedRun


def spline_error(runs: Sequence[ProjectedRun]) -> float | None:
    """On the worst held-out run and variable. None unless runs at other args share its times."""
    fitted = [run for run in runs if not run.held_out]
    parameters = ParameterMap.of([run.full.args for run in fitted])
    if has_signals(runs[0].full.args):
        return None
    if not parameters.count or not all(np.array_equal(x.full.ts, runs[0].full.ts) for x in runs):
        return None
    points = np.array([parameters(run.full.args) for run in fitted])
    spline = spline_through(points, np.array([run.coordinates for run in fitted]))
    errors = [
        run.errors(spline(np.asarray(parameters(run.full.args)))).max()
        for run in runs
        if run.held_out
    ]
    return float(max(errors))
