import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrom import Basis, Solution, pod
from tests.models import spd_matrix


@pytest.mark.parametrize("kind", ["none", "diagonal", "matrix"])
def test_own_modes_use_the_weighted_pseudoinverse(rng, kind):
    modes = rng.standard_normal((3, 7)) + 1j * rng.standard_normal((3, 7))
    weights = {"none": None, "diagonal": rng.uniform(1, 5, 7), "matrix": spd_matrix(rng, 7)}[kind]
    m = np.eye(7) if weights is None else np.diag(weights) if kind == "diagonal" else weights
    center, y = rng.standard_normal((2, 7))
    basis = Basis(modes, center=center, weights=weights)
    v = modes.T
    a = np.linalg.solve(v.conj().T @ m @ v, v.conj().T @ m @ (y - center))
    assert_allclose(basis.encode(y), a)
    assert_allclose(basis.decode(a), center + v @ a)


def test_ill_conditioned_modes_do_not_square_their_condition_number():
    basis = Basis(np.vander(np.linspace(0, 1, 50), 10).T)
    assert_allclose(basis.encode(basis.decode(np.ones(10))), 1, rtol=1e-8)


def test_dependent_or_transposed_modes_are_refused(rng):
    with pytest.raises(ValueError, match="only 1 are independent"):
        Basis(np.ones((2, 5)))
    with pytest.raises(ValueError, match="transpose"):
        Basis(rng.standard_normal((9, 2)))


def test_decoding_a_full_state_points_to_encode():
    with pytest.raises(ValueError, match=r"\(2,\), not \(5,\).*encode"):
        Basis(np.eye(5)[:2]).decode(np.ones(5))


@pytest.mark.parametrize("method", ["encode", "decode"])
def test_a_solution_in_place_of_its_states_points_to_ys(method):
    with pytest.raises(TypeError, match=r"\.ys"):
        getattr(Basis(np.eye(2)), method)(Solution([0, 1], np.eye(2)))


def test_a_word_for_the_centre_is_refused():
    with pytest.raises(TypeError, match="True for the mean"):
        pod(np.eye(3), rank=1, center="mean")


def test_data_with_times_out_of_order_is_refused():
    with pytest.raises(ValueError, match=r"trajectory 0 .* not in order"):
        pod(Solution([1, 0], np.eye(2)), rank=1)
