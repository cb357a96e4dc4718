"""`save=` gets a reduced model's coordinates, so a function of the full state is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom

BASIS = jaxrom.Basis(np.eye(3, 20))
ROM, A0 = jaxrom.Galerkin(lambda t, y, k: -y, BASIS), np.array([1.0, 2, 3])


def saved(save, args=None):
    return jaxrom.solve(ROM, A0, [0.0], dt=1, args=args, save=save).ys[0]


@pytest.mark.parametrize(
    "save",
    [
        lambda t, y, i: y[10],
        lambda t, y, i: y[-10],
        lambda t, y, i: y[i],
        lambda t, y, i: y[np.array([0, 3])].sum(),
        lambda t, y, i: y[5:9].sum(),
        lambda t, y, i: np.ones(20) @ y,
        lambda t, y, i: y.reshape(4, 5)[0],
    ],
)
def test_a_function_of_the_full_state_is_refused(save):
    with pytest.raises(ValueError, match=r"reduced coordinates.*outputs.*decode"):
        saved(save, np.array(7))


def test_also_in_a_sweep_and_under_jit():
    with pytest.raises(ValueError, match="reduced coordinates"):
        jaxrom.sweep(ROM, A0, [0.0], dt=1, args=[1.0], save=lambda t, y, k: y[10])
    with pytest.raises(ValueError, match="reduced coordinates"):
        jax.jit(lambda k: saved(lambda t, y, k: k * y[10], k))(1.0)


def test_functions_of_the_coordinates_pass():
    assert saved(lambda t, a, _: a[2] + a[-1] + jnp.interp(t, A0, A0)) == 7
    assert saved(lambda t, a, _: BASIS.decode(a)[10]) == 0
    assert jax.grad(lambda k: saved(lambda t, a, _: k * a[1]))(1.0) == 2
