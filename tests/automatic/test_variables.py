"""`reduce` judges each variable, and scales those that move."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.variables import Variables
from tests.automatic.setups import data_in, without_refit
from tests.models import SIZE, Y0, X, burgers, spd_matrix

TS = np.linspace(0, 1, 31)


@pytest.mark.parametrize(
    ("shape", "axis", "names"),
    [
        ((40,), None, ["y"]),
        ((2, 16), None, ["y[0]", "y[1]"]),
        ((2, 15), None, ["y"]),
        ((20, 20, 2), None, ["y[:, :, 0]", "y[:, :, 1]"]),
        ((17, 17), None, ["y"]),
        ((2, 3), -1, ["y[:, 0]", "y[:, 1]", "y[:, 2]"]),
        ((2, 16), "leaf", ["y"]),
    ],
)
def test_what_a_variable_is(shape, axis, names):
    variables = Variables.of(np.zeros(shape), axis)
    assert variables.names == names
    assert set(np.bincount(variables.labels)) == {np.prod(shape) // len(names)}


def pair(t, y, viscosity):
    """A flow, and a dye in units of 1e-9 that it does not feel."""
    return {
        "flow": burgers(t, y["flow"], viscosity),
        "dye": 1e-9 * burgers(2 * t, 1e9 * y["dye"], viscosity / 2),
    }


def pair_runs():
    y0 = {"flow": Y0, "dye": 1e-9 * np.sin(2 * X)}
    return [jaxrom.solve(pair, y0, TS, dt=1 / 150, args=nu) for nu in (0.1, 0.15, 0.2)]


def true_errors(best, run):
    y0 = {name: ys[0] for name, ys in run.ys.items()}
    found = best.rom.basis.decode(best.solve(y0, TS, args=run.args).ys)
    return {
        f"y[{name!r}]": np.linalg.norm(found[name] - ys) / np.linalg.norm(ys - ys.mean(axis=0))
        for name, ys in run.ys.items()
    }


def test_a_small_variable_is_as_good_as_a_large_one():
    runs = pair_runs()
    with without_refit():
        held = jaxrom.reduce(pair, runs, progress=False)
    best = jaxrom.reduce(pair, runs, progress=False)
    assert best.ok and best.variable_errors == pytest.approx(true_errors(held, runs[1]), rel=1e-4)
    assert max(max(true_errors(best, run).values()) for run in runs) < 1e-2
    assert "y['dye'] 0.00" in repr(best) and "without encoding or decoding" in repr(best)


def test_given_weights_are_kept_and_each_variable_is_still_judged():
    with pytest.warns(UserWarning, match="NOT met"):
        best = jaxrom.reduce(pair, pair_runs(), weights=1.0, rank=6, progress=False)
    assert best.variable_errors["y['flow']"] < 0.02 < best.variable_errors["y['dye']"]


def test_errors_with_a_mass_matrix_and_complex_states(rng):
    def rhs(t, y, args):
        return -y

    ys = rng.standard_normal((3, 10, 2, 16)) + 1j * rng.standard_normal((3, 10, 2, 16))
    mass = np.kron(np.diag([1.0, 50.0]), own := spd_matrix(rng, 16))
    data = data_in(rhs, [jaxrom.Solution(np.arange(10), y) for y in ys], 6, mass)
    run, basis = data.runs[-1], data.basis.truncate(4)
    states = run.full.ys

    def errors(a):
        pair = basis.decode(a) - states, states - states.mean(axis=0)
        miss, spread = (np.einsum("tvi,ij,tvj->v", x.conj(), own, x).real for x in pair)
        return np.sqrt(miss / spread)

    np.testing.assert_allclose(run.errors(a := ys[0, :, 0, :4]), errors(a))
    np.testing.assert_allclose(run.projection_errors[3], errors(basis.encode(states)))


STILL = {
    "zero": (0.0, lambda u, v: 0 * v),
    "constant": (1e9, lambda u, v: 0 * v),
    "rounding of itself": (300.0, lambda u, v: 1e-11 * u),
    "rounding of another": (0.0, lambda u, v: jnp.exp(jnp.log(u + 5)) - (u + 5)),
    "noise that spreads": (
        1e-17 * np.random.default_rng(0).standard_normal(SIZE),
        lambda u, v: jnp.roll(v, 1) - v,
    ),
}


@pytest.mark.parametrize("name", [*STILL, "tiny, but real"])
def test_a_variable_that_does_not_move_is_neither_judged_nor_magnified(name):
    start, rate = STILL.get(name, (1e-20 * np.sin(X), lambda u, v: -v * u))

    def rhs(t, y, args):
        return jnp.stack([burgers(t, y[0], 0.1), rate(*y)])

    run = jaxrom.solve(rhs, np.stack([Y0, start + 0 * X]), TS, dt=1 / 150)
    data = data_in(rhs, [run], 8)
    assert data.runs[0].judged.tolist() == [True, name not in STILL]
    weights = data.basis.blocks[0].weights
    assert weights[0] == 1 and (weights[-1] <= 1) == (name in STILL)
