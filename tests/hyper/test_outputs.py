import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.hyper import restrict_output
from tests.models import TS, Y0, burgers, burgers_run

BASIS = jaxrom.pod(burgers_run(), rank=5, center=True)


def test_output_reads_its_stencil_alone():
    def fluxes(t, y, viscosity):
        return t + viscosity * jnp.diff(y[3:6]) * y[4]

    output = restrict_output(fluxes, BASIS, burgers_run())
    assert output.sample.stencil.tolist() == [3, 4, 5]
    run = jaxrom.Galerkin(burgers, BASIS), BASIS.encode(Y0), TS
    whole = jaxrom.solve(
        *run, dt=0.02, args=0.2, save=lambda t, a, v: fluxes(t, BASIS.decode(a), v)
    )
    assert_allclose(jaxrom.solve(*run, dt=0.02, args=0.2, save=output).ys, whole.ys, atol=1e-14)


def test_global_output_is_right_and_says_what_it_costs():
    with pytest.warns(UserWarning, match="24 of the state's 24 entries"):
        energy = restrict_output(lambda t, y, _: jnp.sum(y**2), BASIS, burgers_run())
    assert_allclose(energy(0.0, jnp.ones(5), 0.1), jnp.sum(BASIS.decode(jnp.ones(5)) ** 2))
    with pytest.raises(ValueError, match="one number or array"):
        restrict_output(lambda t, y, _: (y[0], y[1]), BASIS, burgers_run())
