"""`reduce` of a `SteadyProblem`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import ExtrapolationWarning, ToleranceWarning

N = 119
X = np.arange(1, N + 1) / (N + 1)
BOUNDS = np.full(3, 0.5), np.full(3, 2.0)
NEW = np.random.default_rng(3).uniform(*BOUNDS, (6, 3))
OUTPUTS = {"middle": lambda t, y, k: y[N // 2], "flux": lambda t, y, k: k[0] * y[0] * (N + 1)}


def layers(t, y, k):
    return jnp.diff(jnp.repeat(k, 40) * jnp.diff(jnp.pad(y, 1))) * (N + 1) ** 2 + 1


def radiating(t, y, p):
    source = 100 * p[1] * jnp.exp(-((X - 0.25 * p[2]) ** 2) / 0.02)
    return p[0] * jnp.diff(jnp.pad(y, 1), 2) * (N + 1) ** 2 - y**4 + source


def reduced(rhs, tol=1e-2, **options):
    problem = jaxrom.SteadyProblem(rhs, np.zeros(N), bounds=BOUNDS, outputs=OUTPUTS)
    return problem, jaxrom.reduce(problem, tol=tol, progress=False, **options)


@pytest.fixture(scope="module")
def affine():
    return reduced(layers, tol=1e-4)


@pytest.fixture(scope="module")
def nonlinear():
    return reduced(radiating)


def test_a_call_that_is_made_again_still_warns_and_keeps_its_own_args(affine):
    (_, best), args = affine, NEW[0].copy()
    first, second = best.steady(args=args), best.steady(args=args)
    args *= 10
    np.testing.assert_array_equal(second.args, NEW[0])
    traced = jax.jit(lambda k: best.steady(args=k))(NEW[0])
    assert jax.tree.map(jax.typeof, second) == jax.tree.map(jax.typeof, traced)
    np.testing.assert_allclose(second.stats["step"], traced.stats["step"])
    with pytest.warns(ExtrapolationWarning):
        assert not np.allclose(best.steady(args=args).y, first.y)


def errors(problem, best, every_args):
    exact = np.array([problem.solve(args=args).y for args in every_args])
    found = best.rom.basis.decode(best.steady(args=np.array(every_args)).y)
    spread = np.linalg.norm(np.std([run.y for run in best.runs], axis=0))
    return np.linalg.norm(found - exact, axis=1) / spread


def test_an_affine_problem_is_one_linear_solve(affine):
    problem, best = affine
    # Three parabolas joined at two points span five dimensions.
    assert best.ok and best.rom.basis.rank <= 5 and "is met" in str(best)
    assert errors(problem, best, NEW).max() < 1e-4
    assert best.steady(args=NEW[0]).stats["iterations"] == 1
    program = jax.jit(lambda k: best.steady(args=k).y).lower(NEW[0]).compile()
    assert f"[{N}]" not in program.as_text().split("ENTRY")[1]


def test_a_nonlinear_problem_meets_tol_and_knows_its_error(nonlinear):
    problem, best = nonlinear
    found = errors(problem, best, NEW)
    assert best.ok and best.rom.is_sampled and len(best.runs) < 25 and found.max() < 1e-2
    np.testing.assert_allclose(best.estimate_error(args=NEW), found, rtol=0.3)


def test_outside_its_bounds_it_warns_and_estimates(nonlinear):
    problem, best = nonlinear
    far = np.array([1.0, 1.0, 3.5])
    with pytest.warns(ExtrapolationWarning, match="args"):
        assert errors(problem, best, [far])[0] > 0.05
    assert best.estimate_error(args=far) > 0.05
    with pytest.warns(ExtrapolationWarning, match="1 of 2 members"):
        assert best.steady(args=[NEW[0], far]).stats["extrapolated"].tolist() == [False, True]


def test_outputs_and_their_gradients_are_the_full_models(affine):
    problem, best = affine

    def full(k):
        return OUTPUTS["flux"](0, problem.solve(args=k).y, k)

    def fast(k):
        return best.outputs(args=k)["flux"]

    np.testing.assert_allclose(fast(NEW[0]), full(NEW[0]), rtol=1e-4)
    np.testing.assert_allclose(jax.grad(fast)(NEW[0]), jax.grad(full)(NEW[0]), rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.vmap(fast))(NEW), best.outputs(args=NEW)["flux"])


def test_it_is_saved_whole(nonlinear, tmp_path):
    _, best = nonlinear
    jaxrom.save(tmp_path / "best.npz", best)
    loaded = jaxrom.load(tmp_path / "best.npz", radiating, outputs=OUTPUTS)
    assert loaded.ok and loaded.error == best.error
    for method in ("outputs", "estimate_error"):
        found, expected = (getattr(own, method)(args=NEW[0]) for own in (loaded, best))
        jax.tree.map(np.testing.assert_allclose, found, expected)


def test_a_rank_that_is_too_low_is_not_ok():
    with pytest.warns(ToleranceWarning):
        _, best = reduced(layers, tol=1e-4, rank=1)
    assert best.cause == "basis" and best.error > 1e-2


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"bounds": None, "train_args": NEW[:2]}, {}, "at least three"),
        ({"rhs": lambda t, y, k: 1 - y}, {}, "same at all the args"),
        ({}, {"dt": 0.1}, "dt"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    problem = jaxrom.SteadyProblem(layers, np.zeros(N), bounds=BOUNDS)
    with pytest.raises(ValueError, match=message):
        jaxrom.reduce(dataclasses.replace(problem, **changes), progress=False, **options)
