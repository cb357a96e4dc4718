import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator

from jaxrom.validation.interpolation import spline_through


@pytest.mark.parametrize("dimensions", [1, 3])
def test_the_spline_is_scipys_on_the_host_and_when_traced(dimensions, rng):
    points = np.unique(rng.uniform(-1, 1, (9, dimensions)), axis=0)
    values, new = rng.normal(size=(9, 2)), rng.uniform(-1.5, 1.5, (20, dimensions))
    if dimensions == 1:
        wanted = CubicSpline(points[:, 0], values)(new[:, 0])
    else:
        wanted = RBFInterpolator(points, values, kernel="cubic")(new)
    spline = spline_through(points, values)
    np.testing.assert_allclose(list(map(spline, new)), wanted, 1e-9)
    np.testing.assert_allclose(jax.jit(jax.vmap(spline))(new), wanted, 1e-9)
