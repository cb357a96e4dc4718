"""`learn` against systems whose operators are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrom
from jaxrom import Basis, Solution
from jaxrom.analysis import fluctuation_error
from jaxrom.core.warnings import DataWarning, ToleranceWarning
from jaxrom.learning import AbstractFeature, Constant, Cubic, Linear, Quadratic, Tanh
from jaxrom.learning.data import EncodedRuns
from jaxrom.learning.fit import fit, with_accurate_step

LINE, PLANE, SPACE = (Basis(np.eye(n)) for n in (1, 2, 3))
AFFINE = [Constant(), Linear()]

SOURCE = np.array([0.3, -0.2, 0.1])
MATRIX = np.array([[-1.0, 2.0, 0.0], [-2.0, -0.5, 0.3], [0.0, -0.3, -0.8]])
DAMPING = -np.diag([1.0, 0.0, 2.0])
TENSOR = np.zeros((3, 3, 3))
TENSOR[0, 1, 2] = TENSOR[0, 2, 1] = 0.5
TENSOR[1, 0, 2] = TENSOR[1, 2, 0] = -0.25
TENSOR[2, 0, 1] = TENSOR[2, 1, 0] = -0.25


def quadratic(t, y, mu):
    return SOURCE + (MATRIX + mu * DAMPING) @ y + (TENSOR @ y) @ y


def run(rhs, y0, ts, args=None):
    found = solve_ivp(rhs, ts[[0, -1]], y0, "DOP853", ts, args=(args,), rtol=1e-12, atol=1e-13)
    return Solution(ts, found.y.T, args)


def solve(rom, y0, ts, args=None):
    return jaxrom.solve(rom, y0, ts, args=args).ys


def rate(rom, y, args=None):
    """In the state's own coordinates."""
    return jax.jit(lambda y: rom.basis.expand(rom(0.0, rom.basis.encode(y), args)))(np.array(y))


def decay(ts, start=1.0, unit=1.0):
    ts = np.asarray(ts)
    return Solution(ts * unit, start * np.exp(-2 * (ts - ts[0]))[:, None])


@pytest.fixture(scope="module")
def runs():
    starts = np.random.default_rng(0).normal(size=(6, 3))
    ts = np.linspace(0, 2, 101)
    return [run(quadratic, y0, ts, mu) for y0, mu in zip(starts, np.arange(6) / 5, strict=True)]


@pytest.fixture(scope="module")
def rom(runs):
    return jaxrom.learn(runs, SPACE)


def test_it_recovers_the_operators_of_a_quadratic_system(rom):
    zero, mu = jnp.zeros(3), 0.7

    @jax.jit
    def operators():
        slopes = jax.jacfwd(rom, 1)
        return rom(0.0, zero, mu), slopes(0.0, zero, mu), jax.jacfwd(slopes, 1)(0.0, zero, mu) / 2

    for found, true in zip(operators(), (SOURCE, MATRIX + mu * DAMPING, TENSOR), strict=True):
        np.testing.assert_allclose(found, true, atol=1e-5)
    assert rom.form == "rate" and rom.sample.held_out and rom.sample.error < 1e-5
    assert rom.sample.operations == (1 + 3) * (1 + 3 + 6)
    assert rom.sample.rows.size == 0


def test_it_solves_sweeps_and_differentiates_as_the_system_does(rom):
    y0, ts, mus = np.array([0.5, -1.0, 0.4]), np.linspace(0, 4, 21), np.array([0.299, 0.301])
    true = [run(quadratic, y0, ts, mu).ys for mu in mus]
    swept = jaxrom.sweep(rom, y0, ts, args=mus, progress=False)
    np.testing.assert_allclose(swept.ys, true, atol=1e-5)
    slope = jax.grad(lambda mu: solve(rom, y0, ts, mu)[-1, 0])(0.3)
    assert slope == pytest.approx(float((true[1] - true[0])[-1, 0]) / 0.002, rel=1e-3)


def test_it_loads_with_no_function(runs, tmp_path):
    features = [Constant(), Linear(parameter_degree=1), Quadratic(), Cubic(2), Tanh(20)]
    rom = jaxrom.learn(runs, SPACE, features=features)
    jaxrom.save(tmp_path / "rom.npz", rom)
    again = jaxrom.load(tmp_path / "rom.npz")
    assert repr(again) == repr(rom) and again.dt == rom.dt
    np.testing.assert_array_equal(rate(again, SOURCE, 0.3), rate(rom, SOURCE, 0.3))


UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.06, 40))
EVEN = np.linspace(0, 1, 31)


@pytest.mark.parametrize(
    ("runs", "unit"),
    [
        ([decay(EVEN), decay(EVEN[:20], 2.0), decay(EVEN[:9], -1.0)], 1.0),
        ([decay(UNEVEN)], 1.0),
        ([decay(1000 + EVEN)], 1.0),
        ([decay(EVEN, unit=1e-9)], 1e-9),
        ([decay(np.r_[EVEN, 2 + EVEN])], 1.0),
        ([Solution(np.r_[EVEN, 1 + EVEN], np.tile(decay(EVEN).ys, (2, 1)))], 1.0),
    ],
    ids=["unequal lengths", "uneven", "late", "nanoseconds", "a gap", "a repeated time"],
)
def test_samples_of_an_exponential_give_its_rate(runs, unit):
    rom = jaxrom.learn(runs, LINE)
    assert rom.form == "rate"
    assert unit * rate(rom, [0.5])[0] == pytest.approx(-1, rel=1e-4)


def test_a_linear_feature_alone_is_linear_in_the_coordinates():
    rom = jaxrom.learn(decay(EVEN), LINE, features=[Linear()])
    assert rate(rom, [0.0])[0] == 0 and rate(rom, [3.0])[0] == pytest.approx(-6, rel=1e-5)


def test_no_difference_is_taken_across_a_jump():
    ts = np.arange(200) / 100
    with pytest.warns(DataWarning, match="jumps between two saves"):
        rom = jaxrom.learn(Solution(ts, np.exp(-2 * (ts % 1))[:, None]), LINE)
    assert rate(rom, [0.5])[0] == pytest.approx(-1, rel=1e-6)


@pytest.mark.parametrize("factor", [0.5, -0.5])
def test_a_map_is_exact_at_the_samples(factor):
    def iterates(u):
        xs = [np.array([1.0 + u**2, -2.0])]
        for _ in range(8):
            xs.append(factor * xs[-1] + np.array([u, 0]))
        return Solution(np.arange(9), np.array(xs), u)

    rom = jaxrom.learn([iterates(u) for u in (0.0, 1.0, 2.0, 3.0)], PLANE)
    new = iterates(1.5)
    assert rom.form == "map" and rom.dt == 1
    np.testing.assert_allclose(solve(rom, new.ys[0], new.ts, 1.5), new.ys, atol=1e-8)


def test_a_map_takes_only_its_own_step_and_a_cubic_between(tmp_path):
    rom = jaxrom.learn(decay(EVEN[::3]), LINE, form="map")
    jaxrom.save(tmp_path / "rom.npz", rom)
    rom, ts = jaxrom.load(tmp_path / "rom.npz"), np.array([0, 0.05, 0.55])
    np.testing.assert_allclose(solve(rom, np.ones(1), ts), decay(ts).ys, rtol=1e-4)
    with pytest.raises(ValueError, match=r"own step is 0.1"):
        jaxrom.solve(rom, np.ones(1), ts, dt=0.05)


def test_complex_states_in_modes_that_are_not_orthonormal():
    def spiral(t, z, _):
        return (0.5 + 2j - abs(z) ** 2) * z

    ts, basis = np.linspace(0, 3, 151), Basis(np.array([[2 + 1j]]))
    rom = jaxrom.learn([run(spiral, np.array([z]), ts) for z in (0.1 + 0j, 1.5j, -1 + 0j)], basis)
    z = np.array([0.3 - 0.4j])
    np.testing.assert_allclose(rate(rom, z), spiral(0, z, None), atol=1e-4)


def test_the_error_is_the_fluctuation_error_of_a_solve(runs):
    basis = Basis(np.array([[1, 1j, 0.3], [0.5j, 2, 0]]), weights=np.array([1.0, 2.0, 0.01]))
    one = Solution(runs[0].ts, runs[0].ys * (1 + 0.5j))
    rom = jaxrom.learn(one, basis, features=AFFINE, form="rate", ridge=0.3)
    small = Solution(one.ts, solve(rom, basis.encode(one.ys[0]), one.ts))
    assert rom.sample.error == pytest.approx(float(fluctuation_error(basis, small, one)))


def test_held_out_runs_choose_the_ridge_and_not_the_residual(rng):
    ts, features = np.linspace(0, 6, 61), [*AFFINE, Quadratic()]

    def noisy(phase):
        circle = np.stack([np.cos(ts + phase), np.sin(ts + phase), np.cos(2 * (ts + phase))], 1)
        return Solution(ts, circle + 1e-5 * rng.normal(size=circle.shape) * [1, 1, 100])

    runs = [noisy(phase) for phase in (0, 1, 2, 3)]
    chosen = jaxrom.learn(runs, SPACE, features=features, form="rate")
    with pytest.warns(ToleranceWarning, match="held-out runs"):
        closest = jaxrom.learn(runs, SPACE, features=features, form="rate", ridge=0)
    assert chosen.sample.error < 0.01 and closest.sample.error > 1


def test_samples_of_the_model_give_what_the_runs_do_not_excite():
    """Two short runs from one start cannot tell the products apart."""
    ts = np.linspace(0, 0.3, 16)
    runs = [run(quadratic, np.array([1.0, 0, 0]), ts, mu) for mu in (0.0, 1.0)]
    features = [Constant(), Linear(parameter_degree=1), Quadratic()]
    y, true = np.array([-1.0, 1.0, 2.0]), quadratic(0, np.array([-1.0, 1.0, 2.0]), 0.4)
    alone = jaxrom.learn(runs, SPACE, features=features, form="rate")
    sampled = jaxrom.learn(runs, SPACE, quadratic, features=features, samples=200)
    assert abs(rate(alone, y, 0.4) - true).max() > 0.1
    np.testing.assert_allclose(rate(sampled, y, 0.4), true, atol=1e-3)


def test_samples_of_a_numpy_step_give_the_rate_to_second_order():
    def samples_error(dt):
        stepper = jaxrom.Stepper(lambda t, y, _: np.asarray(y) * np.exp(-2 * dt), dt)
        samples = EncodedRuns.of(decay(EVEN), LINE, stepper, samples=16).samples
        return abs(samples.rates / samples.states + 2).max()

    assert samples_error(0.02) / samples_error(0.01) == pytest.approx(4, rel=0.01)


def test_tanh_units_fit_what_no_polynomial_does():
    def rhs(t, y, _):
        return -np.tanh(4 * y) - 0.1 * y

    rom = jaxrom.learn([run(rhs, [y0], np.linspace(0, 3, 151)) for y0 in (-2, 1, 1.5, 2)], LINE)
    assert isinstance(rom.sample.feature_map.features[-1], Tanh)
    assert rate(rom, [0.3])[0] == pytest.approx(rhs(0, 0.3, None), rel=1e-3)


class Sine(AbstractFeature):
    def size(self, rank):
        return rank

    def __call__(self, x):
        return x.__array_namespace__().sin(x)


def test_a_feature_of_ones_own(tmp_path):
    rom = jaxrom.learn(decay(EVEN), LINE, features=[*AFFINE, Sine()], form="rate")
    jaxrom.save(tmp_path / "rom.npz", rom)
    assert rate(jaxrom.load(tmp_path / "rom.npz"), [0.5])[0] == pytest.approx(-1, rel=1e-4)


def test_training_through_rollouts_removes_the_bias_of_the_ridge():
    runs = [decay(EVEN[::3], start) for start in (1.0, -1.0)]
    with pytest.warns(ToleranceWarning):
        rom = jaxrom.learn(runs, LINE, features=AFFINE, form="rate", ridge=0.5)
    options = {"where": "all", "steps": 4, "margin": None, "horizon": 1, "progress": False}
    trained = jaxrom.tune(rom, runs, dt=rom.dt, **options).rom
    assert rate(rom, [0.5])[0] > -0.9
    assert rate(trained, [0.5])[0] == pytest.approx(-1, rel=1e-3)


def test_a_state_that_is_not_closed_is_named():
    ts = np.linspace(0, 12, 61)
    runs = [Solution(ts, np.cos(ts + phase)[:, None]) for phase in (0, 1, 2)]
    with pytest.warns(ToleranceWarning, match="needs its velocities"):
        jaxrom.learn(runs, LINE, features=[*AFFINE, Quadratic()])


def test_too_few_samples_give_a_finite_fit_and_both_counts(runs):
    short = Solution(runs[0].ts[:4], runs[0].ys[:4])
    with pytest.warns(DataWarning, match="4 samples for 10 unknowns"):
        rom = jaxrom.learn(short, SPACE, features=[*AFFINE, Quadratic()], form="rate", ridge=0)
    assert np.isfinite(rom.sample.weights).all() and rom.sample.error < 1e-3


def test_a_parameter_that_never_varies_is_named():
    runs = [
        Solution(EVEN, np.exp(-k * EVEN)[:, None], {"k": k, "c": np.array([k, 1.0]), "g": 9.8})
        for k in (1, 2, 3)
    ]
    with pytest.warns(DataWarning, match=r"No run varies args\['c'\]\[1\], args\['g'\],"):
        rom = jaxrom.learn(runs, LINE)
    assert rom.sample.parameters.count == 1
    args = {"k": 2.5, "c": (2.5, 1.0), "g": 9.8}
    assert rate(rom, [0.5], args)[0] == pytest.approx(-1.25, rel=1e-4)
    for other in None, {"k": 2.5, "c": (2.5, 1.0), "h": 9.8}:
        with pytest.raises(ValueError, match="4 numbers in args, named c, g, k"):
            rate(rom, [0.5], other)


def with_args(*every):
    return [Solution(EVEN, decay(EVEN).ys, args) for args in every]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": np.ones((5, 1))}, "must be a Solution"),
        ({"runs": decay([0.0])}, "only one time"),
        ({"runs": Solution(EVEN, np.ones((31, 1)))}, "never change"),
        ({"runs": with_args(1.0, (1.0, 2.0))}, "args of one layout"),
        ({"runs": with_args(1.0, np.nan)}, "NaN or inf"),
        ({"runs": with_args("wet", "dry")}, "not numbers"),
        ({"runs": decay(UNEVEN), "form": "map"}, "one interval"),
        ({"basis": np.eye(1)}, "must be a Basis"),
        ({"model": 3}, "must be a function"),
        ({"model": lambda t, y, args: y * jnp.nan, "samples": 5}, "NaN or inf at every state"),
        ({"samples": 10}, "Pass model="),
        ({"features": [Linear]}, "with the brackets"),
        ({"ridge": -1.0}, "ridge must be"),
        ({"form": "discrete"}, "form must be one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxrom.learn(**{"runs": decay(EVEN), "basis": LINE} | change)


def test_it_cannot_be_hyper_reduced(rom, runs):
    with pytest.raises(TypeError, match="holds no full model"):
        jaxrom.hyperreduce(rom, runs)


def test_choosing_the_step_stays_in_numpy(runs, compiles):
    data = EncodedRuns.of(runs, SPACE)
    rom = fit(data, [*AFFINE, Quadratic(), Tanh(7)], ridge=1e-4).rom
    compiles.clear()
    assert with_accurate_step(data, rom).dt <= rom.dt
    assert not compiles


def test_what_the_basis_loses_does_not_hide_the_better_fit(runs):
    def with_ripple(run):
        ripple = 0.5 * np.cos(40 * np.asarray(run.ts))[:, None]
        return Solution(run.ts, np.hstack([run.ys, ripple]), run.args)

    rom = jaxrom.learn(list(map(with_ripple, runs)), Basis(np.eye(4)[:3]))
    y = np.array([0.4, -0.3, 0.2])
    np.testing.assert_allclose(rate(rom, [*y, 0], 0.3)[:3], quadratic(0, y, 0.3), atol=5e-3)
    assert rom.sample.error > 0.3  # The ripple still counts in the error that is reported.
