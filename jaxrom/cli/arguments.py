"""From the numbers on a command line or in a table to a model's `args`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrom.core.types import Args


def as_table_args(values: Sequence[float]) -> Args:
    """None, one number, or an array in the order of the columns."""
    return np.array(values) if len(values) > 1 else next(iter(values), None)


def laid_out_as(typical: Args, numbers: Sequence[float], names: Sequence[str] = ()) -> Args:
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), typical))
    if len(numbers) != flat.size or not np.isfinite(numbers).all():
        meaning = f"for {', '.join(names)}" if names else f"as in {typical!r:.60}"
        raise ValueError(f"--args needs {flat.size} finite number(s), {meaning}, not {numbers}.")
    return unravel(jnp.array(numbers, float))
