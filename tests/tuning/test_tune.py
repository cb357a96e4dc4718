import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrom
from jaxrom.tuning import ParametricTau
from tests.models import burgers, burgers_run

DT, RANK = 0.025, 3
RUN = burgers_run()
BASIS = jaxrom.pod(RUN, rank=RANK)
tune = functools.partial(jaxrom.tune, dt=DT, scheme=jaxrom.Euler(), progress=False)


def apg(tau):
    return jaxrom.APG(burgers, BASIS, tau)


def misfit(rom, run=RUN):
    target = BASIS.encode(run.ys)
    options = {"dt": DT, "scheme": jaxrom.Euler(), "args": run.args, "throw": False}
    reduced = jaxrom.solve(rom, target[0], run.ts, **options)
    return float(np.linalg.norm(reduced.ys - target, axis=1).sum())


def test_scalar_is_as_good_as_a_search_and_compiles_once(compiles):
    result = tune(apg(0.01), RUN)
    assert result.losses[[0, result.best]] == pytest.approx([misfit(apg(0.01)), misfit(result.rom)])
    best = np.nanmin([misfit(apg(tau)) for tau in np.geomspace(1e-3, 1, 50)])
    assert misfit(result.rom) < 1.001 * best and result.gradients <= 20
    compiles.clear()
    tune(apg(0.02), RUN)
    misfit(result.rom)
    assert not compiles


def test_richer_forms_do_better():
    scalar = tune(apg(0.01), RUN).rom
    vector = tune(apg(jnp.full(RANK, scalar.tau)), RUN, steps=30).rom
    matrix = tune(apg(jnp.diag(vector.tau)), RUN, steps=30).rom
    assert (vector.tau.shape, matrix.tau.shape) == ((RANK,), (RANK, RANK))
    assert misfit(matrix) < misfit(vector) < misfit(scalar)


def test_start_that_blows_up_is_rescued():
    result = tune(apg(30.0), RUN)
    assert result.losses[0] == np.inf and misfit(result.rom) < 1.01 * misfit(
        tune(apg(0.01), RUN).rom
    )


def test_wild_optimiser_never_gives_a_worse_model():
    start = tune(apg(0.01), RUN).rom
    result = tune(start, RUN, optimizer=optax.adam(5.0), steps=5)
    assert np.isfinite(result.losses).all() and misfit(result.rom) <= misfit(start)


def test_optax_lbfgs():
    result = tune(apg(0.01), RUN, optimizer=optax.lbfgs(), steps=6)
    assert misfit(result.rom) < 1.01 * misfit(tune(apg(0.01), RUN).rom)


def test_parametric_tau_over_several_runs_with_early_stopping():
    runs, held_out = [burgers_run(0.05), burgers_run(0.4)], burgers_run(0.2)
    tau = ParametricTau(0.02, [run.args for run in runs])
    result = tune(apg(tau), runs, validation=held_out, patience=2, optimizer=optax.adam(0.3))
    assert len(result.losses) == result.best + 3 < 100
    assert result.validation_losses.min() == pytest.approx(misfit(result.rom, held_out))
    assert result.losses[result.best] == pytest.approx(sum(misfit(result.rom, r) for r in runs))
    assert result.rom.tau(0, None, 0.05) != result.rom.tau(0, None, 0.4)


def test_windows_restart_from_the_data_at_their_own_times():
    def piece(first):
        span = slice(first, first + 16)
        return jaxrom.Solution(RUN.ts[span], RUN.ys[span], RUN.args)

    result = tune(apg(0.01), RUN, window=15, steps=1)
    assert result.losses[0] == pytest.approx(sum(misfit(apg(0.01), piece(i)) for i in (0, 15, 30)))


def test_own_loss_recovers_the_tau_that_made_the_data():
    options = {"dt": DT, "scheme": jaxrom.Euler(), "args": RUN.args}
    made = jaxrom.solve(apg(0.07), BASIS.encode(RUN.ys[0]), RUN.ts, **options)
    data = jaxrom.Solution(RUN.ts, BASIS.decode(made.ys), RUN.args)

    def loss(reduced, full):
        return jnp.sum((BASIS.decode(reduced.ys[-1]) - full.ys[-1]) ** 2)

    assert float(tune(apg(0.01), data, loss=loss).rom.tau) == pytest.approx(0.07, rel=0.01)


def test_network_keeps_its_form():
    class Network(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, t, a, args):
            return 0.02 * jnp.exp(self.layer(a) / 10)

    start = apg(Network(eqx.nn.Linear(RANK, RANK, key=jax.random.key(0))))
    tuned = tune(start, RUN, steps=10).rom
    assert isinstance(tuned.tau, Network) and misfit(tuned) < misfit(start)


def test_mistakes():
    with pytest.raises(TypeError, match="Galerkin has none"):
        tune(jaxrom.Galerkin(burgers, BASIS), RUN)
    with pytest.raises(ValueError, match="no arrays to tune"):
        tune(apg(lambda t, a, args: 0.1), RUN)
    with pytest.raises(TypeError, match="must be a Solution"):
        tune(apg(0.1), RUN.ys)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(1e-3)])
def test_a_spent_budget_ends_the_descent_after_one_step(optimizer):
    assert len(tune(apg(0.01), RUN, optimizer=optimizer, steps=10**12, budget=1e-9).losses) == 2
