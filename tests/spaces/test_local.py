import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.spaces import local
from jaxrom.spaces.patches import patch_bases
from tests.spaces.fronts import DT, TS, Y0, front, held_out_error, large_basis, run, runs

MODELS = {
    "Galerkin": (jaxrom.Galerkin, jaxrom.BDF3()),
    "APG": (lambda rhs, space: jaxrom.APG(rhs, space, 1e-3), jaxrom.RK4()),
    "LSPG": (jaxrom.LSPG, jaxrom.BDF2()),
}


@pytest.fixture(scope="module")
def space():
    return local(large_basis(), runs(), rank=10, count=6)


@pytest.mark.parametrize("name", MODELS)
def test_one_cluster_gives_the_linear_model(name):
    make, scheme = MODELS[name]
    basis, ts = large_basis(), TS[:10]
    found = run(make(front, local(basis, runs(), rank=8, count=1)), scheme, ts=ts).ys
    linear = run(make(front, basis.truncate(8)), scheme, ts=ts).ys
    assert_allclose(found, np.pad(linear, [(0, 0), (0, 42)]), atol=1e-9)


def test_local_bases_follow_a_front_that_one_of_their_size_cannot(space):
    linear = held_out_error(jaxrom.Galerkin(front, large_basis().truncate(10)))
    assert held_out_error(jaxrom.Galerkin(front, space)) < 0.02 < 0.1 < linear


def test_switches_between_complete_bases_change_nothing():
    basis = large_basis().truncate(20)
    rom = jaxrom.Galerkin(front, local(basis, runs(), rank=20, count=5))
    zs = run(rom, jaxrom.BDF3()).ys
    assert len(set(rom.space.active(zs).tolist())) > 3
    assert_allclose(zs, run(jaxrom.Galerkin(front, basis), jaxrom.BDF3()).ys, atol=1e-8)


def test_each_basis_is_entered_once_and_a_switch_loses_only_what_it_must(space):
    rom = jaxrom.Galerkin(front, space)
    zs = run(rom, ts=DT * np.arange(201)).ys
    active = np.asarray(space.active(zs))
    switches = np.flatnonzero(np.diff(active))
    assert len(switches) + 1 == len(set(active)) > 3

    before, old, new = zs[switches[0]], active[switches[0]], active[switches[0] + 1]
    on_old = jaxrom.Galerkin(front, patch_bases(space)[old])
    a = jaxrom.solve(on_old, space.locate(before, old), [0, DT], dt=DT, args=1.1).ys[-1]
    lost = space.embed(a, old) - zs[switches[0] + 1]
    assert abs(lost).max() > 1e-6
    assert_allclose(space.frames[new] @ lost, 0, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
def test_no_switch_leads_straight_back_however_poor_the_bases(is_complex, rng):
    cloud = rng.standard_normal((300, 6)) + (
        1j * rng.standard_normal((300, 6)) if is_complex else 0
    )
    space = local(jaxrom.pod(cloud, rank=6), cloud, rank=3, count=8)

    def two_switches(z, first):
        a = space.locate(z, first)
        second = space.next_patch(a, first)
        before = space.embed(a, first)
        after = space.locate(before, second)
        gaps = jnp.linalg.norm(before - space.centers, axis=1)
        return second, space.next_patch(after, second), gaps[second] < gaps[first]

    first = rng.integers(0, 8, 300).astype(np.int32)
    second, third, nearer = jax.vmap(two_switches)(2 * cloud, first)
    moved = np.asarray(second != first)
    assert moved.sum() > 50 and nearer[moved].all() and (third != first)[moved].all()


def tridiagonal(size):
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize(
    "make",
    [
        lambda ys: jaxrom.pod(ys, rank=4, split_axis=1, scale_axis=1, center=True),
        lambda ys: jaxrom.pod(
            ys, rank=4, split_axis=1, weights=scipy.sparse.kron(tridiagonal(9), np.diag([1, 2]))
        ),
        lambda ys: jaxrom.Basis(ys[:8], weights=tridiagonal(18)),
    ],
    ids=["split and scaled", "split with a mass matrix", "not orthonormal"],
)
def test_patch_basis_is_the_space_seen_from_the_mesh(make, rng):
    ys = rng.standard_normal((40, 9, 2)) + 1j * rng.standard_normal((40, 9, 2))
    basis = make(ys)
    space = local(basis, ys, rank=3, count=2)
    own, a = patch_bases(space)[1], space.locate(basis.encode(ys[9]), 1)
    assert_allclose(own.encode(ys[9]), a, atol=1e-12)
    assert_allclose(own.decode(a), basis.decode(space.embed(a, 1)), atol=1e-12)
    assert_allclose(own.weigh(ys[9]), basis.weigh(ys[9]), atol=1e-12)


def test_cluster_with_too_few_directions_still_has_orthonormal_modes(rng):
    ys = np.vstack([rng.standard_normal((30, 8)), np.full((30, 8), 50.0)])
    space = local(jaxrom.pod(ys, rank=8), ys, rank=4, count=2, overlap=0)
    assert_allclose(space.frames @ space.frames.mT, [np.eye(4)] * 2, atol=1e-12)


def test_plot_shows_the_active_basis(space):
    rom = jaxrom.Galerkin(front, space)
    solution = run(rom)
    (line,) = jaxrom.plot.active_basis(rom, solution).lines
    assert_array_equal(line.get_xydata().T, [TS, space.active(solution.ys)])
    assert space.active(solution.ys * np.nan)[0] == -1
    with pytest.raises(ValueError, match="no local bases"):
        jaxrom.plot.active_basis(jaxrom.Galerkin(front, space.basis), solution)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rank": 51}, "rank is 51.*at most 50"),
        ({"count": 0}, "count"),
        ({"overlap": -1}, "overlap"),
        ({"data": np.tile(Y0, (9, 1))}, "only 1 distinct"),
        ({"data": np.stack([Y0, Y0 * np.nan])}, "Snapshot 1"),
        ({"data": np.ones((120, 9))}, "does not fit"),
        ({"basis": np.eye(120)}, "inside a Basis"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        local(**{"basis": large_basis(), "data": runs(), "rank": 4, "count": 3} | changes)
