"""`reduce` of a `DAE`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom

N = 40
X = np.arange(1, N + 1) / (N + 1)
TS = np.linspace(0, 1, 21)

pytestmark = pytest.mark.filterwarnings("ignore:y0 is not consistent")


def laplacian(y):
    return jnp.diff(jnp.pad(y, 1), 2) * (N + 1) ** 2


def heated(t, y, mu):
    """A potential that the temperature screens, and that heats it in turn."""
    potential = laplacian(y["phi"]) - 20 * y["T"] * y["phi"] + 10 * mu * X
    return {"T": 0.05 * laplacian(y["T"]) + 5 * y["phi"] ** 2, "phi": potential}


def test_a_constraint_and_a_mass_that_reads_args(tmp_path):
    dae = jaxrom.DAE(heated, lambda v, mu: {"T": (1 + mu * X) * v["T"], "phi": 0 * v["phi"]})
    y0 = {"T": np.zeros(N), "phi": np.zeros(N)}
    problem = jaxrom.Problem(dae, y0, TS, 0.01, train_args=[1.0, 1.3, 1.6, 2.0])
    best = jaxrom.reduce(problem, [problem.solve(args=x) for x in problem.train_args])
    found, exact = best.solve(y0, TS, args=1.8), problem.solve(args=1.8)
    states = best.rom.basis.decode(found.ys)
    assert best.ok and best.estimate_error(y0, TS, args=1.8) < 1e-2
    for name, ys in exact.ys.items():
        assert np.linalg.norm(states[name] - ys) < 1e-2 * np.linalg.norm(ys - ys.mean(axis=0))
    jaxrom.save(tmp_path / "best.npz", best)
    loaded = jaxrom.load(tmp_path / "best.npz", dae)
    np.testing.assert_allclose(loaded.solve(y0, TS, args=1.8).ys, found.ys, atol=1e-10)


def test_linearize_eliminates_the_algebraic_variable():
    def rhs(t, y, u):
        return {"x": y["z"] - y["x"], "z": y["z"] - 2 * u(t)}

    dae = jaxrom.DAE(rhs, lambda v, u: {"x": v["x"], "z": 0 * v["z"]})
    inputs = [jaxrom.Signal(TS[::5], x) for x in np.random.default_rng(0).normal(size=(4, 5))]
    runs = [jaxrom.solve(dae, {"x": 0.0, "z": 0.0}, TS, dt=0.01, args=u) for u in inputs]
    best = jaxrom.reduce(dae, runs, outputs={"z": lambda t, y, u: y["z"]}, progress=False)
    a = best.rom.basis.encode({"x": 0.0, "z": 0.0})
    A, B, C, D = best.linearize(0.0, a, jnp.zeros(1), args=inputs[0])
    x_of = np.abs(jax.jacobian(best.rom.basis.decode)(a)["x"]).max()
    np.testing.assert_allclose(np.ravel([A, abs(B) * x_of, C, D]), [-1, 2, 0, 2], atol=1e-10)


def test_a_constraint_is_solved_from_near_the_data(tmp_path):
    """Newton's method cannot leave z = 0, where the constraint has no slope."""

    def rhs(t, y, mu):
        return {"x": y["z"] - y["x"], "z": y["z"] ** 2 - mu**2}

    dae = jaxrom.DAE(rhs, lambda v, mu: {"x": v["x"], "z": 0 * v["z"]})
    runs = [jaxrom.solve(dae, {"x": 0.0, "z": mu}, TS, dt=0.01, args=mu) for mu in (1.0, 2.0)]
    plain = jaxrom.Galerkin(dae, jaxrom.pod(runs, rank=1, split_axis="leaf"))
    jaxrom.save(tmp_path / "rom.npz", jaxrom.hyperreduce(plain, runs, method="tensor"))
    rom = jaxrom.load(tmp_path / "rom.npz", dae)
    found = jaxrom.solve(rom, rom.basis.encode({"x": 0.0, "z": 0.0}), TS, dt=0.01, args=1.5)
    states = rom.basis.decode(found.ys)
    np.testing.assert_allclose(states["z"], 1.5)
    np.testing.assert_allclose(states["x"], 1.5 * (1 - np.exp(-TS)), atol=1e-3)
    with pytest.raises(ValueError, match="has a mass matrix"):
        jaxrom.analysis.error_indicator(rom, found)
