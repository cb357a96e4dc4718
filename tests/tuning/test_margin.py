"""On the first axis, APG is ȧ = −(1 + 900 τ) a. Euler is stable while dt times that is < 2."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.tuning.history import History
from jaxrom.tuning.margin import StabilityPenalty
from jaxrom.tuning.states import SampledStates

MATRIX = np.array([[-1.0, 30.0], [-30.0, -100.0]])
BASIS, DT, TS = jaxrom.Basis(np.eye(2)[:1]), 0.1, np.linspace(0, 1, 11)


def rhs(t, y, args):
    return MATRIX @ y


def apg(tau):
    return jaxrom.APG(rhs, BASIS, tau)


def rate(tau):
    return 1 + 900 * tau


def data_at_the_edge():
    """What Euler gives where dt times the rate is 1.98, with an offset that no τ can fit."""
    steps = np.arange(11)
    return jaxrom.Solution(TS, np.outer((-0.98) ** steps + 0.5 * (steps > 0), [1.0, 0.0]))


def test_tuned_tau_keeps_clear_of_the_edge():
    def reach(**options):
        steps = {"dt": DT, "scheme": jaxrom.Euler(), "progress": False}
        return DT * rate(jaxrom.tune(apg(0.018), data_at_the_edge(), **steps, **options).rom.tau)

    assert 1.7 < reach() < 1.85 and reach(margin=None) > 1.9


def test_penalty_starts_at_the_edge_and_has_the_right_slope():
    stability = StabilityPenalty(
        SampledStates.along(apg(0.01), [data_at_the_edge()], 3), jaxrom.Euler(), DT
    )
    assert stability.inspect(apg(18.9 / 900)) == (0.0, None)
    tau, change = 22 / 900, 1e-7
    value, modes = stability.inspect(apg(tau))
    own, slope = jax.value_and_grad(lambda tau: stability.penalty(apg(tau), modes))(tau)
    assert value > 0 and own == pytest.approx(value)
    assert slope == pytest.approx(
        (stability.inspect(apg(tau + change))[0] - value) / change, rel=1e-4
    )


def test_model_that_blows_up_beyond_the_data_is_not_returned():
    # y′ = y² from 1 lasts until t = 1, and y′ = 0.1 y² ten times as long.
    class Square(eqx.Module):
        factor: jax.Array

        def __call__(self, t, y, args):
            return self.factor * y**2

    ts = np.linspace(0, 0.4, 9)
    data, basis = jaxrom.Solution(ts, 1 / (1 - ts[:, None])), jaxrom.Basis(np.eye(1))
    start = jaxrom.Galerkin(Square(jnp.array(0.1)), basis)
    options = {"dt": 0.05, "where": lambda rom: rom.rhs, "steps": 4, "progress": False}
    free = jaxrom.tune(start, data, horizon=1, **options)
    assert float(free.rom.rhs.factor) == pytest.approx(1, abs=1e-3) and free.bounded is None
    with pytest.warns(jaxrom.warnings.ToleranceWarning, match="within 4 times the data's span"):
        careful = jaxrom.tune(start, data, **options)
    assert careful.bounded and careful.rom.rhs.factor < 1 / 1.6


def test_growth_that_the_model_given_has_too_is_no_reason_to_go_back():
    history = History()
    for peak, loss in [(20.0, 3.0), (21.0, 2.0), (22.0, 1.0)]:
        history.add(lambda peak=peak: peak, loss, loss, 0.0)
    best, bounded = history.best_bounded(lambda peak: peak)
    assert (best.step, bounded) == (2, False)


def test_estimate_backs_off_to_where_trial_runs_are_best():
    data = jaxrom.Solution(TS / 10, np.outer(np.exp(-rate(0.03) * TS / 10), [1.0, 0.0]))
    tau = jaxrom.estimate_tau(rhs, BASIS, data, dt=0.005, scheme=jaxrom.RK4())
    assert tau == pytest.approx(0.03, rel=0.16)
