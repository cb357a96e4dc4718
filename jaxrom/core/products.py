"""Matrix products at full precision. By default a GPU rounds float32 operands to 10 bits."""

import functools

import jax.numpy as jnp

matmul = functools.partial(jnp.matmul, precision="highest")
inner = functools.partial(jnp.inner, precision="highest")
