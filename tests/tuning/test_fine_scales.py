"""τ on the fine scales: its identities, its evaluators, and the choice by rollouts."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import APG, Basis, Galerkin
from jaxrom.core.warnings import ToleranceWarning
from jaxrom.tuning import FineScaleTau, fit_fine_scales
from jaxrom.tuning.fine_modes import fine_basis
from jaxrom.tuning.fine_regression import FineScaleRun, regress
from jaxrom.tuning.fine_scales import _Choice, _Fit
from tests.models import SIZE, Y0, spd_matrix

RANK, DT, EULER = 4, 0.0125, jaxrom.Euler()


def burgers(t, y, viscosity):
    """Quadratic, so that it has a tensor, and with a forcing that depends on time."""
    left, right, dx = jnp.roll(y, 1), jnp.roll(y, -1), 2 * np.pi / SIZE
    diffusion = viscosity * (left - 2 * y + right) / dx**2
    return (left**2 - right**2) / (4 * dx) + diffusion + 0.1 * t * Y0


@functools.cache
def data():
    ts = np.linspace(0, 2, 41)
    *runs, test = (
        jaxrom.solve(burgers, Y0, ts, dt=DT, scheme=EULER, args=viscosity)
        for viscosity in (0.1, 0.13, 0.2, 0.16)
    )
    return runs, test, jaxrom.pod(runs, RANK, center=True)


@functools.cache
def fitted():
    runs, _, basis = data()
    return fit_fine_scales(APG(burgers, basis, 0.0), runs, dt=DT, scheme=EULER)


def run_of(rom, full):
    a0 = rom.basis.encode(full.ys[0])
    return jaxrom.solve(rom, a0, full.ts, dt=DT, scheme=EULER, args=full.args)


def rate(rom):
    _, test, basis = data()
    return eqx.filter_jit(rom)(0.5, basis.encode(test.ys[20]), jnp.asarray(test.args))


@pytest.mark.parametrize("tangent", ["exact", "finite-difference"])
def test_a_complete_fine_basis_gives_apg_and_a_zero_matrix_galerkin(tangent):
    rng = np.random.default_rng(0)
    whole = jaxrom.pod(rng.standard_normal((40, SIZE)), SIZE, weights=spd_matrix(rng, SIZE))
    weights, count = np.asarray(whole.blocks[0].weights), SIZE - RANK
    basis = Basis(whole.modes[:RANK], center=Y0, weights=weights)
    fine = Basis(whole.modes[RANK:], weights=weights)

    def model(matrix):
        return APG(burgers, basis, FineScaleTau(fine, matrix), tangent=tangent)

    apg, a = APG(burgers, basis, 0.05, tangent=tangent), rng.standard_normal(RANK)
    assert abs(rate(apg) - rate(Galerkin(burgers, basis))).max() > 1e-3
    for matrix in (0.05, np.full(count, 0.05), 0.05 * np.eye(count)):
        assert_allclose(rate(model(matrix)), rate(apg), rtol=1e-9)
    assert_allclose(rate(model(0.0)), rate(Galerkin(burgers, basis)), rtol=1e-12)
    assert_allclose(model(0.05).reconstruct(0.5, a, 0.1), apg.reconstruct(0.5, a, 0.1), rtol=1e-11)


def test_the_equation_and_the_reconstruction_by_hand():
    rom, (_, test, basis) = fitted(), data()
    a, modes = basis.encode(test.ys[20]), np.asarray(rom.tau.basis.modes)
    value, jacobian = jax.linearize(lambda u: burgers(0.5, u, test.args), basis.decode(a))
    fine = modes.T @ rom.tau.matrix @ modes @ value
    assert_allclose(rate(rom), basis.project(value + jacobian(fine)), rtol=1e-10)
    assert_allclose(rom.reconstruct(0.5, a, test.args), basis.decode(a) + fine, rtol=1e-10)


def test_it_beats_galerkin_and_the_projection_on_a_held_out_run():
    rom, (_, test, basis) = fitted(), data()
    own, galerkin = run_of(rom, test), run_of(Galerkin(burgers, basis), test)
    target = basis.encode(test.ys)
    assert np.linalg.norm(own.ys - target) < 0.8 * np.linalg.norm(galerkin.ys - target)
    error = np.linalg.norm(rom.reconstruct(own.ts, own.ys, test.args) - test.ys)
    assert error < 0.6 * np.linalg.norm(basis.decode(target) - test.ys)


def test_each_run_counts_by_its_own_fine_scales():
    def run(size, tau):
        scales = np.full((3, 2), size)
        return FineScaleRun(None, None, scales / tau, scales)

    # The least of (τ − 1)² + (τ / 2 − 1)², whatever the sizes.
    assert_allclose(regress([run(1.0, 1), run(5.0, 2)], "scalar"), 1.2)
    assert_allclose(regress([run(1.0, 1), run(1e-14, 2)], "scalar"), 1)


def test_a_fit_with_drift_gives_the_fine_scales_from_galerkins_own_states_too():
    rom, (runs, _, basis) = fitted(), data()
    choice = _Choice(rom, FineScaleRun.each(rom, runs), DT, EULER)

    def misfit(with_drift):
        model = choice._model(choice._matrix(_Fit("matrix", 1e-5, with_drift)))
        path = run_of(Galerkin(burgers, basis), runs[0]).ys
        lost = runs[0].ys - basis.decode(basis.encode(runs[0].ys))
        return np.linalg.norm(model.reconstruct(runs[0].ts, path, 0.1) - basis.decode(path) - lost)

    assert misfit(True) < 0.8 * misfit(False)


def test_the_fine_modes_are_the_next_of_each_block_in_its_inner_product():
    rng = np.random.default_rng(1)
    states = rng.standard_normal((20, 2, 8)) + 1j * rng.standard_normal((20, 2, 8))
    options = {"weights": 1 + rng.random((2, 8)), "split_axis": 0, "center": True}
    run = jaxrom.Solution(np.arange(20.0), states)
    basis, larger = (jaxrom.pod(run, rank, **options) for rank in (2, 5))
    fine = fine_basis(basis, [run], [3, 3])
    both = basis.decode(basis.encode(states)) + fine.expand(fine.project(states - basis.center))
    assert_allclose(both, larger.decode(larger.encode(states)), atol=1e-12)


def test_data_that_would_mislead_the_model_gives_galerkin():
    """The coarse part is Galerkin's own solution, so any closure is worse."""
    rom, (runs, _, basis) = fitted(), data()
    galerkin = eqx.tree_at(lambda rom: rom.tau.matrix, rom, 0 * rom.tau.matrix)
    made = []
    for run in runs:
        lost = run.ys - basis.decode(basis.encode(run.ys))
        made.append(
            jaxrom.Solution(run.ts, basis.decode(run_of(galerkin, run).ys) + lost, run.args)
        )
    assert not fit_fine_scales(rom, made, dt=DT, scheme=EULER).tau.matrix.any()


def test_a_step_at_which_nothing_runs_is_reported():
    stiff = [jaxrom.Solution(run.ts, run.ys, 1e3) for run in data()[0]]
    with pytest.warns(ToleranceWarning, match="Galerkin blows up"):
        assert not fit_fine_scales(fitted(), stiff, dt=DT, scheme=EULER).tau.matrix.any()


def test_a_basis_that_holds_all_the_data_has_no_fine_scales():
    runs, _, basis = data()
    inside = jaxrom.Solution(runs[0].ts, basis.decode(basis.encode(runs[0].ys)), runs[0].args)
    assert fit_fine_scales(Galerkin(burgers, basis), inside, dt=DT).tau == 0


@pytest.mark.parametrize("method", ["gappy", "regression", "folded", "tensor"])
def test_each_evaluator_follows_the_whole_mesh_and_loads_again(method, tmp_path):
    rom, (runs, _, basis) = fitted(), data()
    fast = jaxrom.hyperreduce(rom, runs, method=method, tol=1e-5)
    memory = rate(rom) - rate(Galerkin(burgers, basis))
    assert np.linalg.norm(rate(fast) - rate(rom)) < 1e-2 * np.linalg.norm(memory)
    jaxrom.save(tmp_path / "model.npz", fast)
    again = jaxrom.load(tmp_path / "model.npz", burgers)
    assert_allclose(rate(again), rate(fast), rtol=1e-12)
    other = FineScaleTau(Basis(-rom.tau.basis.modes), rom.tau.matrix)
    with pytest.raises(ValueError, match="other fine modes"):
        APG(burgers, basis, other, sample=again.sample)
    with pytest.raises(ValueError, match="not fitted for APG"):
        APG(burgers, basis, 0.1, sample=again.sample)


def test_an_output_of_the_reconstructed_state():
    rom, (runs, test, basis) = fitted(), data()
    output = jaxrom.hyper.restrict_output(lambda t, y, args: y[3] * y[7], rom, runs)
    a = basis.encode(test.ys[20])
    state = rom.reconstruct(0.5, a, test.args)
    assert_allclose(eqx.filter_jit(output)(0.5, a, test.args), state[3] * state[7], rtol=1e-12)


def test_tune_moves_the_matrix_alone_and_sweep_takes_a_list():
    rom, (runs, test, basis) = fitted(), data()
    options = {"dt": DT, "scheme": EULER}
    found = jaxrom.tune(rom, runs, steps=1, margin=None, horizon=1, progress=False, **options)
    assert found.losses[found.best] < 0.9 * found.losses[0]
    assert eqx.tree_equal(found.rom.tau.basis, rom.tau.basis)
    taus, a0 = [rom.tau, found.rom.tau], basis.encode(Y0)
    both = jaxrom.sweep(rom, a0, test.ts, args=test.args, over="tau", tau=taus, **options)
    assert_allclose(both.ys[1], run_of(found.rom, test).ys, atol=1e-12)


def test_bad_input_is_refused_with_the_remedy():
    rom, (runs, _, basis) = fitted(), data()
    with pytest.raises(ValueError, match="not orthogonal"):
        APG(burgers, jaxrom.pod(runs, RANK + 1), rom.tau)
    with pytest.raises(ValueError, match="With 8 fine modes"):
        FineScaleTau(rom.tau.basis, np.eye(RANK))
    with pytest.raises(TypeError, match="APG or Galerkin"):
        fit_fine_scales(jaxrom.LSPG(burgers, basis), runs, dt=DT)
    with pytest.raises(TypeError, match="dt="):
        fit_fine_scales(rom, runs)
    with pytest.raises(ValueError, match="models no fine scales"):
        APG(burgers, basis, np.ones(RANK)).reconstruct(0.0, np.ones(RANK), 0.1)
    with pytest.raises(ValueError, match="ts and ys"):
        rom.reconstruct(np.zeros(2), np.ones((5, RANK)), 0.1)
