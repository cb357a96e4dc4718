"""Positions and velocities are found from the function alone, and share their modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.automatic.second_order import find_pairs, shared_basis
from jaxrom.basis.blockwise import SnapshotMatrix
from tests.models import Y0, burgers

SIZE = 32
X = np.arange(SIZE) / SIZE
BUMP, MASSES = np.exp(-((X - 0.5) ** 2) / 0.02), 1.5 + np.sin(2 * np.pi * X)
TS = np.linspace(0, 4, 41)


def force(q, v, damping):
    return 20 * (jnp.roll(q, 1) - 2 * q + jnp.roll(q, -1)) - jnp.sin(q) - damping * v


def named(t, y, damping):
    return {"q": y["v"], "v": force(y["q"], y["v"], damping)}


def interleaved(t, y, damping):
    return jnp.stack([y[1::2], force(y[::2], y[1::2], damping)], axis=1).ravel()


def heated(t, y, damping):
    """Momenta, positions, and the heat of the damping."""
    v = y[0] / MASSES
    return jnp.stack([force(y[1], v, damping), v, damping * v**2 - y[2]])


CASES = {
    "named": (named, {"q": BUMP, "v": 0 * X + 0.3}, np.arange(SIZE), SIZE + np.arange(SIZE), 1),
    "interleaved": (
        interleaved,
        np.stack([BUMP, 0 * X], axis=1).ravel(),
        2 * np.arange(SIZE),
        2 * np.arange(SIZE) + 1,
        1,
    ),
    "heated": (
        heated,
        np.stack([0 * X, BUMP, 0 * X]),
        SIZE + np.arange(SIZE),
        np.arange(SIZE),
        1 / MASSES,
    ),
}


def runs_of(rhs, y0):
    return [jaxrom.solve(rhs, y0, TS, dt=0.02, args=damping) for damping in (0.02, 0.05, 0.1)]


@pytest.mark.parametrize("name", CASES)
def test_the_reduced_position_moves_with_the_reduced_velocity(name):
    rhs, y0, positions, velocities, factors = CASES[name]
    runs = runs_of(rhs, y0)
    pairs = find_pairs(rhs, runs)
    assert np.array_equal(pairs.positions, positions)
    assert np.array_equal(pairs.velocities, velocities)
    assert np.allclose(pairs.factors, factors)

    weights = np.random.default_rng(0).uniform(1, 3, sum(map(np.size, jax.tree.leaves(y0))))
    snapshots = SnapshotMatrix([run.ys for run in runs], [np.arange(len(TS))] * len(runs))
    basis = shared_basis(snapshots, pairs, weights, energy=1 - 1e-12, max_rank=250)
    assert np.allclose(basis.project(basis.modes), np.eye(basis.rank))
    assert jaxrom.analysis.fluctuation_error(basis, projected(basis, runs[0]), runs[0]) < 1e-5

    small = basis.truncate(4)
    lost = [
        small.layout.flatten(small.decode(small.encode(run.ys))) - small.layout.flatten(run.ys)
        for run in runs
    ]
    assert small.error_bound == pytest.approx(np.sqrt(np.sum(weights * np.square(lost))))
    a = np.random.default_rng(1).standard_normal(4)
    state = small.layout.flatten(small.decode(a))
    rate = small.layout.flatten(small.expand(jaxrom.Galerkin(rhs, small)(0.0, a, 0.05)))
    assert np.allclose(rate[positions], factors * state[velocities])
    assert abs(rate[positions]).max() > 1e-3


def projected(basis, run):
    return jaxrom.Solution(run.ts, basis.encode(run.ys), run.args)


def behind_a_callback(t, y, damping):
    return jax.pure_callback(lambda y: -np.asarray(y), jax.ShapeDtypeStruct(y.shape, y.dtype), y)


@pytest.mark.parametrize(
    ("rhs", "y0"),
    [
        (burgers, Y0),
        (lambda t, y, damping: -damping * y, BUMP),
        (lambda t, y, damping: jnp.stack([jnp.sin(y[1]), force(*y, damping)]), np.stack([BUMP, X])),
        (behind_a_callback, BUMP),
    ],
)
def test_other_systems_have_no_pairs(rhs, y0):
    runs = [jaxrom.solve(rhs, y0, TS / 8, dt=0.00625, args=0.1)]
    assert find_pairs(rhs, runs) is None


def test_reduce_keeps_a_lightly_damped_model_bounded_long_after_its_data():
    y0 = {"q": BUMP, "v": 0 * X}
    best = jaxrom.reduce(named, runs_of(named, y0), progress=False)
    assert best.ok
    a0, options = best.rom.basis.encode(y0), {"dt": best.dt, "scheme": best.scheme, "args": 0.05}
    late = jaxrom.solve(best.rom, a0, 50 * TS, **options)
    assert abs(best.rom.basis.decode(late.ys)["q"][-5:]).max() < 0.1
    modes = best.rom.basis.modes
    assert not (modes["q"].any(axis=1) & modes["v"].any(axis=1)).any()
