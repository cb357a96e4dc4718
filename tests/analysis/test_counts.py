import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrom.analysis import operation_counts


def test_counts_at_one_size():
    assert operation_counts(1000, 10, 50, 5) == {
        "Galerkin, Euler": 40_000 + 49_000 + 10,
        "APG, Euler": 80_000 + 105_000,
        "Galerkin, Newton": 49_000 + 30 + 530_000 + 200 + 400_000 + 1000,
        "APG, Newton": 105_000 + 20 + 1_130_000 + 100 + 800_000 + 1000,
        "APG, Newton-GMRES": 630_000 + 320 + 480_000,
        "LSPG, Gauss-Newton": 52_000 + 560_000 - 100 + 400_000 + 1000,
    }


def test_apg_costs_about_twice_galerkin_at_any_rank():
    counts = operation_counts(1e6, np.array([5, 50, 500]), 50)
    for step in ("Euler", "Newton"):
        assert_allclose(counts[f"APG, {step}"] / counts[f"Galerkin, {step}"], 2, rtol=0.06)


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="rank cannot exceed size"):
        operation_counts(10, 1000, 50)
    with pytest.raises(ValueError, match="rhs_cost must be positive"):
        operation_counts(1000, 10, np.nan)
