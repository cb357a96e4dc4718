import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import pod
from tests.models import spd_matrix

METHODS = ["exact", "randomized"]


def with_spectrum(rng, values, size=60):
    left = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    right = np.linalg.qr(rng.standard_normal((size, len(values))))[0]
    return left * values @ right.T


def rebuilt(basis, x):
    return basis.decode(basis.encode(x))


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(["none", "diagonal", "dense", "scipy", "bcoo"]),
    method=st.sampled_from(METHODS),
    is_complex=st.booleans(),
    center=st.booleans(),
)
def test_is_orthonormal_and_optimal_in_its_inner_product(seed, kind, method, is_complex, center):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((9, 12)) + (1j * rng.standard_normal((9, 12)) if is_complex else 0)
    matrix = {"none": np.eye(12), "diagonal": np.diag(rng.uniform(0.1, 9, 12))}.get(
        kind, spd_matrix(rng, 12)
    )
    weights = {
        "none": lambda m: None,
        "diagonal": np.diag,
        "dense": np.asarray,
        "scipy": scipy.sparse.csr_array,
        "bcoo": BCOO.fromdense,
    }[kind](matrix)
    basis = pod(x, rank=4, weights=weights, method=method, center=center)
    assert_allclose(basis.modes.conj() @ matrix @ basis.modes.T, np.eye(4), atol=1e-12)
    root = np.linalg.cholesky(matrix)
    values = np.linalg.svd((x - center * x.mean(axis=0)) @ root, compute_uv=False)
    assert_allclose(basis.singular_values[:4], values[:4], rtol=1e-10)
    assert_allclose(np.linalg.norm((x - rebuilt(basis, x)) @ root), np.linalg.norm(values[4:]))


@pytest.mark.parametrize("method", METHODS)
def test_rank_is_cut_to_the_numerical_rank(rng, method):
    with pytest.warns(UserWarning, match="numerical rank 1"):
        assert pod(np.ones((5, 10)), rank=3, method=method).rank == 1
    with pytest.warns(UserWarning, match="numerical rank 5"):
        assert pod(rng.standard_normal((5, 10)), rank=8, method=method).rank == 5
    with pytest.warns(UserWarning, match="numerical rank 2"):
        assert pod(with_spectrum(rng, [1, 0.5, 0, 0]).astype("f4"), rank=4, method=method).rank == 2


@pytest.mark.parametrize("method", METHODS)
def test_tiny_singular_values_keep_orthonormal_modes(rng, method):
    basis = pod(with_spectrum(rng, np.logspace(0, -12, 40)), rank=40, method=method)
    assert_allclose(basis.modes @ basis.modes.T, np.eye(40), atol=1e-12)
    assert_allclose(basis.singular_values, np.logspace(0, -12, 40), rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "options", "rank"),
    [
        (np.diag([3.0, 1]), {"energy": 0.85}, 1),
        (np.diag([3.0, 1]), {"energy": 0.9}, 1),
        (np.diag([3.0, 1]), {"energy": 0.85, "energy_rule": "sum"}, 2),
        (np.eye(4), {"energy": 0.5}, 2),
        (np.eye(4), {"energy": 1.0}, 4),
        (np.eye(4), {"energy": 1e-20}, 1),
        (np.diag([1, 1e-11]), {"energy": 1.0}, 2),
    ],
)
def test_energy_rules(x, options, rank):
    assert pod(x, **options).rank == rank


def test_randomized_energy_grows_its_sketch(rng):
    x = with_spectrum(rng, np.logspace(0, -8, 150), size=200)
    assert pod(x, energy=0.99999, method="randomized").rank == pod(x, energy=0.99999).rank > 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": 99}, "energy .* 99"),
        ({"rank": 0}, "rank .* 0"),
        ({"rank": 2.5}, "rank .* 2.5"),
        ({"rank": [1, 2]}, "rank has 2 entries"),
        ({}, "exactly one of rank and energy"),
        ({"rank": 1, "energy": 0.5}, "exactly one of rank and energy"),
        ({"rank": 1, "weights": [1, -2, 1]}, "weights .* weight 1 is -2"),
        ({"rank": 1, "weights": [1, np.nan, 1]}, "weights holds NaN"),
        ({"rank": 1, "weights": np.ones(4)}, r"weights has shape \(4,\)"),
        ({"rank": 1, "weights": np.triu(np.ones((3, 3)))}, "weights.* symmetric"),
        ({"rank": 1, "weights": 2 - np.eye(3)}, "weights must be positive definite"),
        ({"rank": 1, "weights": np.eye(3) + 1, "split_axis": 0}, "weights couples"),
        ({"rank": 1, "center": np.ones(5)}, "center must be a state"),
        ({"rank": 1, "split_axis": 1}, "split_axis"),
        ({"rank": 1, "time_axis": 2}, "time_axis"),
        ({"rank": 1, "method": "fast"}, "method"),
        ({"energy": 0.5, "energy_rule": "sum", "method": "randomized"}, "every singular value"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pod(np.eye(3), **options)


def test_centred_basis_with_all_modes_rebuilds_and_has_no_noise_mode(rng):
    x = 100 + 1e-3 * rng.standard_normal((6, 20))
    basis = pod(x, energy=1.0, center=True)
    assert basis.rank == 5
    assert_allclose(rebuilt(basis, x), x, rtol=1e-14)


def test_given_centre_encodes_to_zero(rng):
    x = rng.standard_normal((6, 2, 5))
    assert_allclose(pod(x, rank=3, center=x[2]).encode(x[2]), 0, atol=0)


@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_constant_variable(rng, constant):
    x = np.stack([rng.standard_normal((7, 5)), np.full((7, 5), constant)], axis=1)
    for center in (False, True):
        assert_allclose(rebuilt(pod(x, energy=1.0, scale_axis=0, center=center), x), x, atol=1e-13)
    with pytest.warns(UserWarning, match="Block 1 .* rank 0"):
        basis = pod(x, rank=5, split_axis=0, center=True)
    assert basis.ranks == (5, 0)
    assert_allclose(rebuilt(basis, x), x, atol=1e-13)


def test_snapshots_with_no_modes_are_refused():
    with pytest.raises(ValueError, match="all zero"):
        pod(np.zeros((3, 4)), rank=1)
    with pytest.raises(ValueError, match="empty"):
        pod(np.zeros((0, 4)), rank=1)


def test_scaling_treats_large_and_small_variables_alike(rng):
    values = np.logspace(0, -6, 30)
    x = np.stack([1e6 * with_spectrum(rng, values), 1e-3 * with_spectrum(rng, values)], axis=1)

    def errors(**options):
        difference = rebuilt(pod(x, rank=16, **options), x) - x
        return np.linalg.norm(difference, axis=(0, 2)) / np.linalg.norm(x, axis=(0, 2))

    assert 1 / 3 < np.divide(*errors(scale_axis=0)) < 3
    assert np.divide(*errors()) < 1e-2


def test_complex_snapshot():
    assert_allclose(rebuilt(pod([[1, 1j]], rank=1), [1, 1j]), [1, 1j])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.astype(int),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(np.float32),
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.ndarray.tolist,
        list,
        lambda x: jaxrom.Solution(np.arange(6), x),
        lambda x: jaxrom.Solution(np.arange(6), list(x)),
        lambda x: [jaxrom.Solution([0, 1], x[:2]), jaxrom.Solution(np.arange(4), x[2:])],
    ],
)
def test_every_form_of_the_same_data(rng, spoil):
    x = rng.integers(0, 256, (6, 9)).astype(float)
    basis, clean = pod(spoil(x), rank=3, center=True), pod(x, rank=3, center=True)
    assert_allclose(basis.modes, clean.modes, atol=1e-13)
    assert_allclose(basis.encode(x[0].astype(np.uint8)), clean.encode(x[0]))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_snapshot_is_named(bad):
    x = np.eye(5)
    x[3, 1] = bad
    with pytest.raises(ValueError, match="Snapshot 3"):
        pod({"u": x}, rank=2)


def test_time_on_the_last_axis(rng):
    x = rng.standard_normal((5, 8))
    assert_allclose(pod(x.T, rank=3, time_axis=-1).modes, pod(x, rank=3).modes)
    with pytest.raises(ValueError, match="time on the last axis"):
        pod(x.T, rank=3).encode(x[0])


def test_double_precision_data_in_32_bit_mode_warns(rng):
    x = rng.standard_normal((4, 5))
    with jax.enable_x64(False):
        assert pod(x.astype(np.float32), rank=2).modes.dtype == np.float32
        with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
            pod(x, rank=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_split_basis_is_a_pod_of_each_slice(rng, axis):
    x = rng.standard_normal((8, 3, 4, 5))
    basis = pod(x, rank=2, split_axis=axis, weights=np.arange(1.0, 6))
    weights = np.broadcast_to(np.arange(1.0, 6), x.shape[1:])
    for index in range(x.shape[1:][axis]):
        part = x.take(index, axis % 3 + 1)
        alone = pod(part, rank=2, weights=weights.take(index, axis))
        assert_allclose(basis.singular_values[index], alone.singular_values)
        assert_allclose(rebuilt(basis, x).take(index, axis % 3 + 1), rebuilt(alone, part))


def test_pytree_split_by_leaf_with_batch_axes(rng):
    x = {"p": rng.standard_normal((6, 4)), "u": rng.standard_normal((6, 2, 5))}
    basis = pod(x, rank=[4, 6], split_axis="leaf", weights={"p": 2.0, "u": np.ones(5)})
    batch = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), x)
    assert (basis.ranks, basis.encode(batch).shape) == ((4, 6), (2, 3, 10))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), rebuilt(basis, batch), batch)


def test_max_rank_caps_what_energy_keeps():
    assert [jaxrom.pod(np.eye(4), energy=0.75, max_rank=most).rank for most in (2, 4)] == [2, 3]
    with pytest.raises(ValueError, match="max_rank caps"):
        jaxrom.pod(np.eye(4), rank=2, max_rank=2)
