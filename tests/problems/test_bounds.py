import numpy as np
import pytest

import jaxrom
from tests.models import TS, Y0, burgers


def between(bounds, **more):
    return jaxrom.Problem(burgers, Y0, TS, 0.005, bounds=bounds, **more)


def test_candidates_fill_the_box_and_wide_ranges_on_a_log_scale():
    lowest = {"k": 1e-3, "x": [0, 5, -100], "name": "a", "cells": 4}
    drawn = between((lowest, lowest | {"k": 1e3, "x": [2, 5, -1]})).candidate_args
    assert all(args["name"] == "a" and args["cells"] == 4 for args in drawn)
    x = np.array([args["x"] for args in drawn])
    np.testing.assert_allclose(np.median([args["k"] for args in drawn]), 1, rtol=0.1)
    np.testing.assert_allclose(np.median(x, axis=0), [1, 5, -10], rtol=0.05)
    assert (x >= [0, 5, -100]).all() and (x <= [2, 5, -1]).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0.1, 0.2, 0.3), "must be a pair"),
        (({"a": 0}, {"b": 1}), "laid out alike"),
        (([0.0, 3.0], [1.0, 2.0]), "is above the highest"),
        ((0.0, np.inf), "finite real"),
        ((1.0, 1.0), "are equal"),
    ],
)
def test_mistakes(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        between(bounds)


def test_reduce_chooses_a_few_runs_and_validates_the_whole_box():
    problem = between((0.1, 0.3))
    best = jaxrom.reduce(problem, progress=False)
    assert best.ok and best.tests and len(best.runs) < 10
    for viscosity in problem.bounds:
        small, full = best.solve(Y0, TS, args=viscosity), problem.solve(args=viscosity)
        assert jaxrom.analysis.fluctuation_error(best.rom.basis, small, full) < 0.015
