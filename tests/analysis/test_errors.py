import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrom import Solution, analysis, pod


@pytest.fixture
def case(rng):
    ts, weights = np.array([0, 0.1, 0.4, 0.5, 1]), rng.uniform(1, 3, (2, 6))
    full = Solution(ts, 50 + rng.standard_normal((5, 2, 6)))
    basis = pod(full, rank=2, weights=weights, center=True)
    return basis, Solution(ts, rng.standard_normal((5, 2))), full, weights


def test_measures_match_their_definitions(case):
    basis, reduced, full, weights = case
    squares = weights * (basis.decode(reduced.ys) - full.ys) ** 2
    distances = np.linalg.norm(reduced.ys - basis.encode(full.ys), axis=1)
    assert_allclose(analysis.error_history(basis, reduced, full), distances)
    assert_allclose(
        analysis.integrated_error(basis, reduced, full), np.diff(full.ts) @ distances[1:]
    )
    each = analysis.error_history(basis, reduced, full, against="full", variable_axis=0)
    assert_allclose(each**2, squares.sum(axis=2))
    spread = np.sum(weights * (full.ys - full.ys.mean(axis=0)) ** 2)
    assert_allclose(analysis.fluctuation_error(basis, reduced, full) ** 2, squares.sum() / spread)


def test_zero_error_has_a_zero_gradient_and_nan_is_not_hidden(case):
    basis, _, full, _ = case

    def error(a):
        return analysis.integrated_error(basis, Solution(full.ts, a), full)

    assert_allclose(jax.grad(error)(basis.encode(full.ys)), 0)
    assert np.isnan(error(np.full((5, 2), np.nan)))


def test_other_times_are_refused(case):
    basis, reduced, full, _ = case
    with pytest.raises(ValueError, match=r"ts=full\.ts"):
        analysis.error_history(basis, Solution(2 * full.ts, reduced.ys), full)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("offset", "unit"), [(300, 1), (0, 1e-25), (3, 1e25)])
def test_float32_data_is_measured_in_float64(offset, unit, center, rng):
    shapes = np.linalg.qr(rng.standard_normal((32, 2)))[0].T
    ys = np.float32(unit * (offset + rng.standard_normal((9, 2)) * [1, 0.01] @ shapes))
    with jax.enable_x64(False):
        full = Solution(np.arange(9), ys)
        basis = pod(full, rank=1, center=center, scale_axis="leaf")
        reduced = Solution(full.ts, basis.encode(ys))
        found = analysis.fluctuation_error(basis, reduced, full)
        traced = jax.jit(analysis.fluctuation_error)(basis, reduced, full)
        modes, ys = np.asarray(basis.modes, float), np.asarray(ys, float)
    model = np.asarray(reduced.ys, float) @ modes + (np.asarray(basis.center) if center else 0)
    true = np.linalg.norm(model - ys) / np.linalg.norm(ys - ys.mean(axis=0))
    assert true > 1e-3 and float(found) == pytest.approx(true, rel=1e-6)
    assert float(traced) == pytest.approx(true, rel=1e-2)
