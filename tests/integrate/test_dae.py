"""Mass matrices: orders on exact solutions, consistent starts, and what is refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import DAE, solve
from jaxrom.core.warnings import DataWarning

WITH_MASS = [
    jaxrom.ImplicitEuler(),
    jaxrom.CrankNicolson(),
    jaxrom.BDF2(),
    jaxrom.BDF3(),
    jaxrom.Rosenbrock(),
]
MIXING = np.array([[1.0, 2.0], [-1.0, 3.0]])


def name(scheme):
    return type(scheme).__name__


def constrained(t, y, args):
    """x = 1 / (1 + t), and z = x²."""
    return jnp.array([-y[1], y[1] - y[0] ** 2])


def decay(t, y, args):
    return jnp.array([-y[0], y[1] - 2 * y[0]])


PLAIN = DAE(constrained, np.diag([1.0, 0.0]))
NO_ZERO_ROW = DAE(lambda t, y, a: MIXING @ constrained(t, y, a), MIXING @ np.diag([1.0, 0.0]))


@pytest.mark.parametrize("dae", [PLAIN, NO_ZERO_ROW], ids=["plain", "no zero row"])
@pytest.mark.parametrize("scheme", WITH_MASS, ids=name)
def test_orders(dae, scheme):
    errors = [
        abs(solve(dae, [1.0, 1.0], [0, 1], dt=dt, scheme=scheme).ys[1] - np.array([0.5, 0.25]))
        for dt in (1 / 80, 1 / 160)
    ]
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), scheme.order, atol=0.2)


@pytest.mark.parametrize("rows", [np.eye(2), MIXING], ids=["plain", "no zero row"])
def test_an_inconsistent_start_is_mended_with_a_warning(rows):
    dae = DAE(lambda t, y, a: rows @ decay(t, y, a), rows @ np.diag([1.0, 0.0]))
    with pytest.warns(DataWarning, match="not consistent"):
        run = solve(dae, [1.0, 7.0], [0, 1], dt=0.01)
    np.testing.assert_allclose(run.ys[0], [1, 2], rtol=1e-9)
    np.testing.assert_allclose(run.ys[1], np.exp(-1) * np.array([1, 2]), rtol=1e-3)


@pytest.mark.parametrize(
    "scheme", [jaxrom.BDF3(), jaxrom.Rosenbrock(), jaxrom.RK4(), diffrax.Tsit5()], ids=name
)
def test_a_regular_mass_that_is_tiny_and_depends_on_args(scheme):
    dae = DAE(lambda t, y, m: 1e-12 * (1 - y), lambda v, m: 1e-12 * m * v)

    def run(m):
        return solve(dae, np.zeros(2), [0, 1], dt=0.01, scheme=scheme, args=m).ys

    assert not run(2.0)[0].any()
    np.testing.assert_allclose(run(2.0)[1], 1 - np.exp(-0.5), rtol=1e-5)
    assert jax.grad(lambda m: run(m)[1, 0])(2.0) == pytest.approx(-np.exp(-0.5) / 4, rel=1e-4)


def test_gradients_pass_through_the_consistent_start():
    def ends(y0):
        return solve(PLAIN, y0, [0, 1], dt=0.01, scheme=jaxrom.BDF3()).ys[:, 1]

    np.testing.assert_allclose(
        jax.jacrev(ends)(jnp.array([1.0, 5.0])), [[2, 0], [0.25, 0]], atol=1e-5
    )


@pytest.mark.parametrize("scheme", WITH_MASS, ids=name)
def test_a_constraint_follows_an_input_that_jumps(scheme):
    dae = DAE(lambda t, y, u: jnp.array([y[1] - y[0], y[1] - 2 * u(t)]), np.diag([1.0, 0.0]))
    jump = jaxrom.Signal([0, 1, 2], [0.0, 1.0], held=True)
    run = solve(dae, np.zeros(2), [0, 2], dt=0.01, scheme=scheme, args=jump)
    np.testing.assert_allclose(run.ys[1], [2 * (1 - np.exp(-1)), 2], rtol=1e-2)


@pytest.mark.parametrize(
    ("dae", "scheme", "message"),
    [
        (PLAIN, jaxrom.RK4(), "RK4 needs a regular mass.*BDF2"),
        (NO_ZERO_ROW, diffrax.Tsit5(), "Tsit5 needs a regular mass"),
        (
            DAE(lambda t, y, a: jnp.array([y[1], y[0] - 1]), np.diag([1.0, 0])),
            None,
            "index above one",
        ),
        (
            DAE(lambda t, y, a: jnp.array([y[1], y[1] ** 2 + 2]), np.diag([1.0, 0])),
            None,
            "No state near",
        ),
        (DAE(decay, lambda v, a: v**2), None, "not linear"),
        (DAE(decay, lambda v, a: v + 1), None, "not linear"),
        (DAE(decay, lambda v, a: jnp.eye(2)), None, "not the matrix"),
        (DAE(decay, np.eye(3)), None, "flattened state"),
    ],
)
def test_refusals(dae, scheme, message):
    with pytest.raises(ValueError, match=message):
        solve(dae, [1.0, 1.0], [0, 1], dt=0.1, scheme=scheme)


def rod(t, y, mu):
    """Heat that a potential drives. The potential has no time derivative."""
    source = mu * np.sin(np.linspace(0, 3, len(y["T"]))) * (1 + y["T"] / (1 + y["T"] ** 2))
    curvature = {name: 2000 * jnp.diff(jnp.pad(x, 1), 2) for name, x in y.items()}
    return {"T": 0.1 * curvature["T"] + 10 * y["phi"] ** 2, "phi": curvature["phi"] + source}


ROD = DAE(rod, lambda v, mu: {"T": (1 + mu) * v["T"], "phi": 0 * v["phi"]})
Y0, TS = {"T": np.zeros(120), "phi": np.zeros(120)}, np.linspace(0, 2, 21)


@pytest.fixture(scope="module")
def runs():
    with pytest.warns(DataWarning, match="not consistent"):
        return [solve(ROD, Y0, TS, dt=0.05, args=mu) for mu in (1.0, 1.25, 1.5, 1.75, 2.0)]


@pytest.mark.filterwarnings("ignore:y0 is not consistent")
def test_sparse_factors_equal_dense_ones_and_batches_too(runs):
    dense = solve(ROD, Y0, TS, dt=0.05, args=1.0, scheme=jaxrom.BDF2(solver="dense"))
    np.testing.assert_allclose(dense.ys["T"], runs[0].ys["T"], atol=1e-8)
    batch = jaxrom.sweep(ROD, Y0, TS, dt=0.05, args=[1.0, 2.0], progress=False)
    np.testing.assert_allclose(batch.ys["phi"][1], runs[-1].ys["phi"], atol=1e-8)


@pytest.mark.parametrize(
    ("projection", "method"),
    [
        (jaxrom.Galerkin, None),
        (jaxrom.Galerkin, "folded"),
        (jaxrom.LSPG, None),
        (jaxrom.LSPG, "collocation"),
    ],
)
def test_projections_follow_a_new_run_and_load(projection, method, runs, tmp_path):
    others = runs[:2] + runs[3:]
    basis = jaxrom.pod(others, rank=5, split_axis="leaf")
    rom = projection(ROD, basis)
    rom = rom if method is None else jaxrom.hyperreduce(rom, others, method=method, tol=1e-5)
    small = solve(rom, basis.encode(Y0), TS, dt=0.05, args=1.5)
    assert jaxrom.analysis.fluctuation_error(basis, small, runs[2]) < 0.01
    jaxrom.save(tmp_path / "rod.npz", rom)
    again = solve(jaxrom.load(tmp_path / "rod.npz", ROD), basis.encode(Y0), TS, dt=0.05, args=1.5)
    np.testing.assert_allclose(again.ys, small.ys, atol=1e-10)
    with pytest.raises(ValueError, match="Pass the DAE"):
        jaxrom.load(tmp_path / "rod.npz", rod)


def test_apg_takes_a_regular_mass_only():
    basis, mass = jaxrom.Basis(np.array([[1.0, 0.5]])), np.array([[2.0, 1.0], [1.0, 3.0]])
    slope = jaxrom.APG(lambda t, y, a: np.linalg.inv(mass) @ decay(t, y, a), basis, tau=0.1)
    found = jaxrom.APG(DAE(decay, mass), basis, tau=0.1)(0.0, jnp.ones(1))
    np.testing.assert_allclose(found, slope(0.0, jnp.ones(1)))
    with pytest.raises(ValueError, match=r"APG.* needs a regular mass"):
        solve(jaxrom.APG(PLAIN, basis, tau=0.1), np.ones(1), [0, 1], dt=0.1)
