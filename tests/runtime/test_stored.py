"""`stored` is the identity under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrom.runtime.stored import stored

TRANSFORMS = {
    "eager": lambda f: f,
    "jit": jax.jit,
    "vmap": lambda f: jax.jit(jax.vmap(f, in_axes=1)),
    "forward": lambda f: jax.jit(jax.jacfwd(f)),
    "reverse": lambda f: jax.jit(jax.jacrev(f)),
    "twice": lambda f: jax.jit(jax.hessian(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_changes_no_value(name, rng):
    def gathers(keep):
        def function(x):
            shared = keep(jnp.sin(x))
            return shared[np.array([2, 0])] * shared[np.array([1, 1])]

        return TRANSFORMS[name](function)

    x = jnp.asarray(rng.standard_normal((3, 4)))
    np.testing.assert_allclose(gathers(stored)(x), gathers(lambda x: x)(x), rtol=1e-14)
