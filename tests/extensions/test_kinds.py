"""Kinds from outside the package do all that ours do. docs/contributing.md shows their files."""

import re
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.analysis import fluctuation_error, stable_step
from jaxrom.integrate import AbstractExplicitScheme, AbstractRungeKutta, Tableau
from jaxrom.projection import AbstractReducedModel
from jaxrom.spaces import AbstractSpace
from tests.extensions.every_other_row import EveryOtherRow
from tests.extensions.parabola import Parabola
from tests.extensions.second_order import AdamsBashforth, Heun
from tests.extensions.t_model import TModel
from tests.models import TS, VISCOSITY, Y0, burgers, burgers_run

HERE = Path(__file__).parent
EXAMPLES = [file for file in sorted(HERE.glob("*.py")) if not file.name.startswith("test_")]


@pytest.fixture(scope="module")
def basis():
    return jaxrom.pod(burgers_run(), rank=5, center=True)


def run(rom, scheme=None, args=VISCOSITY, dt=0.02):
    return jaxrom.solve(rom, rom.basis.encode(Y0), TS, dt=dt, scheme=scheme, args=args).ys


def assert_does_everything(rom, scheme, folder):
    """It differentiates, sweeps, saves and loads."""

    def size(viscosity):
        return jnp.sum(run(rom, scheme, viscosity)[-1] ** 2)

    difference = (size(VISCOSITY + 1e-5) - size(VISCOSITY - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(size)(VISCOSITY), difference, rtol=1e-5)
    options = {"dt": 0.02, "scheme": scheme, "args": [0.1, 0.2], "progress": False}
    swept = jaxrom.sweep(rom, rom.basis.encode(Y0), TS, **options)
    np.testing.assert_allclose(swept.ys[1], run(rom, scheme, 0.2), atol=1e-9)
    jaxrom.save(folder / "model.npz", rom)
    loaded = jaxrom.load(folder / "model.npz", burgers)
    assert repr(loaded) == repr(rom)
    np.testing.assert_array_equal(run(loaded, scheme), run(rom, scheme))


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.name)
def test_manual_shows_the_file_and_it_uses_public_names_alone(file):
    assert file.read_text() in (HERE.parents[1] / "docs" / "contributing.md").read_text()
    for module, names in re.findall(r"from (jaxrom[\w.]*) import (.*)", file.read_text()):
        assert set(names.split(", ")) <= set(sys.modules[module].__all__)


def test_projection(basis, tmp_path):
    rom = TModel(burgers, basis, jnp.array(0.05))
    apg = jaxrom.APG(burgers, basis, lambda t, a, args: 0.05 * t)
    np.testing.assert_allclose(run(rom), run(apg), atol=1e-12)
    fast = jaxrom.hyperreduce(rom, burgers_run(), tol=1e-5)
    assert (
        abs(run(fast) - run(rom)).max()
        < 0.1 * abs(run(rom) - run(TModel(burgers, basis, 0.0))).max()
    )
    assert_does_everything(fast, None, tmp_path)
    with pytest.raises(ValueError, match="ecsw cannot serve TModel, which needs the fine scales"):
        jaxrom.hyperreduce(rom, burgers_run(), method="ecsw")


def test_projection_written_as_a_call_serves_reduce(basis):
    class Slowed(AbstractReducedModel):
        def __call__(self, t, a, args=None):
            return 0.999 * self.mesh.project(self.mesh.rate(t, self.mesh.decode(a), args))

    a = basis.encode(Y0)
    galerkin = jaxrom.Galerkin(burgers, basis)(0.0, a, 0.1)
    np.testing.assert_allclose(Slowed(burgers, basis)(0.0, a, 0.1), 0.999 * galerkin)
    best = jaxrom.reduce(burgers, burgers_run(), projection=Slowed, progress=False)
    assert best.ok and type(best.rom) is Slowed


@pytest.mark.parametrize("kind", [Heun, AdamsBashforth])
def test_scheme(kind, basis, tmp_path):
    rom, scheme = jaxrom.Galerkin(burgers, basis), kind()
    exact = run(rom, jaxrom.RK4(), dt=0.002)
    coarse, fine = (abs(run(rom, scheme, dt=dt) - exact).max() for dt in (0.01, 0.005))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert_does_everything(rom, scheme, tmp_path)

    data = jaxrom.solve(burgers, Y0, np.linspace(0, 1, 41), dt=0.005, scheme=scheme, args=0.1)
    best = jaxrom.reduce(burgers, data, scheme=scheme, progress=False)
    assert best.ok and f"{kind.__name__} at dt = 0.005" in best.baseline
    jaxrom.save(tmp_path / "best.npz", best)
    loaded = jaxrom.load(tmp_path / "best.npz", burgers)
    assert type(loaded.scheme) is kind
    assert fluctuation_error(best.rom.basis, loaded.solve(Y0, data.ts, args=0.1), data) < 1e-2


def test_scheme_written_as_advance():
    class Midpoint(AbstractExplicitScheme):
        order = 2

        def advance(self, rate, t, y, dt):
            return y + dt * rate(t + dt / 2, y + dt / 2 * rate(t, y))

    end = jaxrom.solve(lambda t, y, _: -y, np.ones(1), [0, 0.1], dt=0.1, scheme=Midpoint()).ys[-1]
    np.testing.assert_allclose(end, 1 - 0.1 + 0.1**2 / 2)


@pytest.mark.parametrize("size", [3, 5000], ids=["written out", "in a loop"])
def test_any_tableau_takes_butchers_step(size, rng):
    a = [rng.random(1), [0, 0], rng.random(3), rng.random(4)]
    a.append([*(0.3 * a[-1]), 0.2])
    b = rng.dirichlet(np.ones(6))

    def rate(t, y):
        return jnp.sin(t + y)

    y, rates = rng.random(size), []
    for row in [[], *a]:
        rates.append(rate(1 + 0.3 * sum(row), y + 0.3 * sum(map(np.multiply, row, rates))))
    found = Tableau(a, b).advance(rate, 1.0, jnp.asarray(y), 0.3)
    np.testing.assert_allclose(found, y + 0.3 * sum(map(np.multiply, b, rates)), rtol=1e-13)


def test_tableau_mistakes():
    with pytest.raises(ValueError, match="1, 2, 3"):
        Tableau(a=[[0, 0], [1, 0]], b=[0.5, 0.5])
    with pytest.raises(ValueError, match="sum to 1"):
        Tableau(a=[[1]], b=[1, 1])


def test_stable_step_of_a_scheme_with_a_long_region():
    class FourEulerSteps(AbstractRungeKutta):
        order = 1
        tableau = Tableau(a=[[1 / 4] * count for count in (1, 2, 3)], b=[1 / 4] * 4)

    assert stable_step(lambda t, y, _: -y, np.ones(1), FourEulerSteps()) == pytest.approx(8)


def test_evaluator(basis, tmp_path):
    rom = jaxrom.Galerkin(burgers, basis)
    fast = jaxrom.hyperreduce(rom, burgers_run(), method="every-other-row")
    # The manual's samples define it again, and the latest of a name is the one that is found.
    assert type(fast.sample).__name__ == "EveryOtherRow"
    assert list(fast.sample.rows) == list(range(0, 24, 2))
    a = basis.encode(Y0)
    rate = burgers(0.0, basis.decode(a), 0.1)
    expected = np.linalg.lstsq(basis.modes.T[::2], rate[::2], rcond=None)[0]
    np.testing.assert_allclose(fast(0.0, a, 0.1), expected, atol=1e-12)
    assert_does_everything(fast, None, tmp_path)
    with pytest.raises(ValueError, match="every-other-row cannot serve APG"):
        jaxrom.hyperreduce(jaxrom.APG(burgers, basis, 0.01), burgers_run(), method=EveryOtherRow)


def test_file_with_a_kind_that_is_not_defined_says_so(basis, tmp_path):
    jaxrom.save(tmp_path / "model.npz", TModel(burgers, basis, jnp.array(0.05)))
    program = f"import jaxrom; jaxrom.load({str(tmp_path / 'model.npz')!r}, print)"
    error = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "t_model.TModel, a class that is not defined here" in error


MODELS = {
    "Galerkin": (jaxrom.Galerkin, jaxrom.BDF2()),
    "APG": (lambda rhs, space: jaxrom.APG(rhs, space, jnp.linspace(0.01, 0.02, 4)), jaxrom.RK4()),
    "LSPG": (jaxrom.LSPG, jaxrom.BDF2()),
}


@pytest.mark.parametrize("name", MODELS)
def test_flat_space_gives_the_linear_model(name, basis):
    make, scheme = MODELS[name]
    rom = make(burgers, Parabola(basis, jnp.zeros(4)))
    assert rom.basis is basis and rom.space.rank == 4
    linear = run(make(burgers, basis.truncate(4)), scheme)
    np.testing.assert_allclose(run(rom, scheme), np.pad(linear, [(0, 0), (0, 1)]), atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_space(name, basis, tmp_path):
    make, scheme = MODELS[name]
    space = Parabola(basis, jnp.array([0.02, -0.05, 0.1, 0.0]))
    fast = jaxrom.hyperreduce(make(burgers, space), burgers_run())
    zs = run(fast, scheme)
    np.testing.assert_allclose(zs[:, -1], zs[:, :-1] ** 2 @ space.curvatures, atol=1e-12)
    assert_does_everything(fast, scheme, tmp_path)


def test_curved_formulas(basis):
    space = Parabola(basis, jnp.array([0.02, -0.05, 0.1, 0.0]))
    a = basis.encode(Y0)[:4]
    z = space.embed(a, None)
    tangent = jax.jacfwd(space.embed)(a, None)
    columns, state = basis.modes.T @ tangent, basis.decode(z)
    rate, jacobian = jax.linearize(lambda u: burgers(0.0, u, 0.1), state)
    dual = np.linalg.pinv(columns)
    change = dual @ rate + 0.03 * dual @ jacobian(rate - columns @ dual @ rate)
    rom = jaxrom.APG(burgers, space, 0.03)
    np.testing.assert_allclose(rom(0.0, z, 0.1), tangent @ change, atol=1e-12)
    np.testing.assert_allclose(run(rom, diffrax.Tsit5()), run(rom, jaxrom.RK4()), atol=1e-6)

    # LSPG's third step is stationary for the residual of the states on the curve.
    ts = 0.05 * np.arange(4)
    zs = jaxrom.solve(
        jaxrom.LSPG(burgers, space), z, ts, dt=0.05, scheme=jaxrom.BDF2(), args=0.1
    ).ys
    _, older, old, _ = basis.decode(zs)

    def merit(a):
        u = basis.decode(space.embed(a, None))
        return jnp.sum((u - (4 * old - older) / 3 - 2 / 3 * 0.05 * burgers(ts[3], u, 0.1)) ** 2)

    assert abs(jax.grad(merit)(zs[3, :4])).max() < 1e-8


class Mirrored(AbstractSpace):
    """The whole basis twice over: coordinates change sign wherever the first one is negative."""

    basis: jaxrom.Basis

    @property
    def rank(self):
        return self.basis.rank

    def patch_of(self, z):
        return jnp.where(z[0] < 0, -1, 1)

    def embed(self, a, patch):
        return patch * a

    locate = embed


@pytest.mark.parametrize("scheme", [jaxrom.RK4(), jaxrom.BDF3(), AdamsBashforth()], ids=repr)
def test_loop_carries_the_patch_and_moves_the_history(scheme, basis):
    linear = run(jaxrom.Galerkin(burgers, basis), scheme, dt=0.03)
    assert linear[0, 0] * linear[-1, 0] < 0
    rom = jaxrom.Galerkin(burgers, Mirrored(basis))
    # A carried rate cannot move with the state, so that scheme starts again at the switch.
    tolerance = 1e-2 if isinstance(scheme, AdamsBashforth) else 1e-8
    np.testing.assert_allclose(run(rom, scheme, dt=0.03), linear, atol=tolerance)
    assert len(jax.tree.leaves(eqx.filter(rom, eqx.is_array))) == len(jax.tree.leaves(basis))


def test_reduce_tries_an_offered_evaluator_and_space_and_takes_the_cheapest(caplog):
    runs = [burgers_run(viscosity) for viscosity in (0.1, 0.15, 0.2)]

    def flat(basis, runs):
        return Parabola(basis, jnp.zeros(basis.rank - 1))

    with caplog.at_level("INFO", "jaxrom"):
        best = jaxrom.reduce(
            burgers, runs, evaluators=[EveryOtherRow], spaces=[flat], progress=False
        )
    tried = dict(re.findall(r"(Galerkin, .*): error .* in (\S+) operations", caplog.text))
    assert any("every-other-row, K" in name for name in tried) and any(
        "flat in" in x for x in tried
    )
    assert best.ok and best.rom.sample.method in min(tried, key=lambda name: float(tried[name]))
    with pytest.raises(TypeError, match="spaces must list functions"):
        jaxrom.reduce(burgers, runs, spaces=["flat"])
