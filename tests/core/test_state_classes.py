"""States of the user's own classes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.variables import Variables


@jax.tree_util.register_pytree_node_class
class Flow:
    """Registered with no keys, and with a `repr` that reads an array."""

    def __init__(self, speed, heat):
        self.speed, self.heat = speed, heat

    def tree_flatten(self):
        return (self.speed, self.heat), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)

    def __repr__(self):
        return f"Flow of {self.speed.shape[0]} cells"


class Rod(eqx.Module):
    data: jax.Array
    wall: float = eqx.field(static=True)


def test_a_class_with_its_own_repr_is_named_by_its_attributes():
    y0 = Flow(jnp.ones(4), {"wall": jnp.ones(2)})
    run = jaxrom.solve(lambda t, y, _: jax.tree.map(jnp.negative, y), y0, [0, 1], dt=0.5)
    assert "Flow(speed: (2, 4), heat['wall']: (2, 2))" in repr(run)
    assert "Flow(speed: (4,)" in repr(jaxrom.pod(run, rank=1))
    assert Variables.of(y0).names == ["y.speed", "y.heat['wall']"]
    with pytest.raises(ValueError, match=r"returned shape Flow\(speed: \(3,\)"):
        jaxrom.solve(lambda t, y, _: Flow(y.speed[1:], y.heat), y0, [0, 1], dt=0.5)


def test_a_parameter_in_the_static_part_is_named():
    runs = [jaxrom.Solution([0, 1], {"rod": Rod(np.eye(2), wall)}) for wall in (0.5, 1.5)]
    other, named = {"rod": Rod(np.ones(2), 1.5)}, r"static part.*Rod.wall = 1.5 against 0.5"
    for call in (
        lambda: jaxrom.pod(runs, rank=1),
        lambda: jaxrom.pod([{"rod": Rod(np.ones(2), 0.5)}, other], rank=1),
        lambda: jaxrom.pod(runs[0], rank=1).encode(other),
    ):
        with pytest.raises(ValueError, match=named + ".*in args"):
            call()
    with pytest.raises(ValueError, match=named):
        jaxrom.solve(lambda t, y, _: Rod(y.data, 1.5), Rod(np.ones(2), 0.5), [0, 1], dt=1)
