import numpy as np
import pytest

from jaxrom.hyper.ridge import ridge


def random(rng, shape, dtype):
    imaginary = 1j * rng.standard_normal(shape) if dtype is complex else 0
    return rng.standard_normal(shape) + imaginary


@pytest.mark.parametrize("dtype", [float, complex])
def test_with_plenty_of_equations_it_is_least_squares_in_any_units(dtype, rng):
    inputs, targets = random(rng, (60, 5), dtype), random(rng, (60, 2), dtype)
    units = np.array([1e-9, 1, 0, 1e6, 3])
    expected = np.linalg.lstsq(inputs * (units > 0), targets, rcond=None)[0]
    np.testing.assert_allclose(units[:, None] * ridge(inputs * units, targets), expected, atol=1e-8)


@pytest.mark.parametrize("unknowns", [25, 60, 200])
def test_with_few_it_leaves_three_equations_for_each_freedom(unknowns, rng):
    inputs = rng.standard_normal((60, unknowns))
    freedom = np.trace(inputs @ ridge(inputs, np.eye(60)))
    assert 10 < freedom <= 20


def test_columns_that_are_nearly_alike_do_not_magnify_noise(rng):
    def rows(count, disagreement):
        shared = rng.standard_normal((count, 4))
        inputs = np.repeat(shared, 20, axis=1) + disagreement * rng.standard_normal((count, 80))
        return inputs, shared.sum(axis=1, keepdims=True)

    inputs, targets = rows(60, 1e-3)
    matrix = ridge(inputs, targets + 0.1 * rng.standard_normal(targets.shape))
    inputs, targets = rows(500, 1e-2)  # As on states that stray from the data.
    assert np.std(inputs @ matrix - targets) < 0.3
