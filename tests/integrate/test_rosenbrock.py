import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import Rosenbrock, solve
from jaxrom.nonlinear.inverse import inverse
from tests.models import TS, Y0, burgers, burgers_run


@pytest.mark.parametrize("refresh", [1, 4, 10**6])
def test_order_three_however_old_the_jacobian(refresh):
    ts = np.linspace(0, 1, 5)

    def error(dt):
        run = solve(lambda t, y, _: -jnp.cos(t) * y**2, 1.0, ts, dt=dt, scheme=Rosenbrock(refresh))
        return np.abs(run.ys - 1 / (1 + np.sin(ts))).max()

    assert np.log2(error(1 / 160) / error(1 / 320)) == pytest.approx(3, abs=0.25)


def test_it_damps_stiff_modes_and_follows_a_stiff_forcing():
    def prothero_robinson(t, y, args):
        return -1e9 * (y - jnp.sin(t)) + jnp.cos(t)

    ys = solve(prothero_robinson, 5.0, TS, dt=0.1, scheme=Rosenbrock()).ys
    assert_allclose(ys[1:], np.sin(TS[1:]), atol=1e-6)


def test_complex_pytree_in_single_precision():
    def rhs(t, y, args):
        return {"wave": 1j * jnp.abs(y["wave"]) ** 2 * y["wave"], "decay": -y["decay"]}

    y0 = {"wave": np.complex64([1, 0.5j]), "decay": np.ones((2, 2), np.float32)}
    ys = solve(rhs, y0, [0, 1], dt=0.02, scheme=Rosenbrock(3)).ys
    assert ys["wave"].dtype == np.complex64
    assert_allclose(ys["wave"][-1], y0["wave"] * np.exp(1j * abs(y0["wave"]) ** 2), atol=1e-5)


@pytest.mark.parametrize("refresh", [1, 3])
def test_gradient_sweep_and_file(refresh, tmp_path):
    rom = jaxrom.Galerkin(burgers, jaxrom.pod(burgers_run(), rank=4))
    options = {"y0": rom.basis.encode(Y0), "ts": TS, "dt": 0.1, "scheme": Rosenbrock(refresh)}

    def size(viscosity):
        return jnp.sum(solve(rom, args=viscosity, **options).ys ** 2)

    assert_allclose(jax.grad(size)(0.1), (size(0.10001) - size(0.09999)) / 2e-5, rtol=1e-6)
    swept = jaxrom.sweep(rom, args=[0.3, 0.1], progress=False, **options)
    assert_allclose(np.sum(swept.ys[1] ** 2), size(0.1), rtol=1e-12)
    jaxrom.save(tmp_path / "scheme.npz", options["scheme"])
    assert jaxrom.load(tmp_path / "scheme.npz") == options["scheme"]


@pytest.mark.parametrize("size", [1, 7, 48])
def test_inverse_pivots(size, rng):
    matrix = rng.standard_normal((size, size)) * (1 - np.eye(size) * (size > 1))
    assert_allclose(jax.jit(inverse)(matrix) @ matrix, np.eye(size), atol=1e-10)


def test_mistakes():
    with pytest.raises(ValueError, match=r"too large for 5000 unknowns.*BDF2"):
        solve(lambda t, y, _: -y, np.ones(5000), [0, 1], dt=1, scheme=Rosenbrock())
    with pytest.raises(ValueError, match="refresh must be"):
        Rosenbrock(0)
    with pytest.raises(ValueError, match="LSPG cannot use Rosenbrock"):
        solve(
            jaxrom.LSPG(burgers, jaxrom.Basis(np.eye(24)[:2])),
            [1, 1],
            TS,
            dt=1,
            scheme=Rosenbrock(),
        )
