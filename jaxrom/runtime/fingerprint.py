"""Naming a computation, so that its results on disk are never taken for another's."""

import hashlib

import jax
from jaxtyping import PyTree

from jaxrom.core.arrays import arrays_of, gather


def fingerprint(program: str, inputs: PyTree) -> str:
    """A hash of a program's text and of the arrays that it is given."""
    digest = hashlib.sha256(program.encode())
    for leaf in arrays_of(inputs):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(f"{leaf.dtype} {leaf.shape}".encode())
        digest.update(gather(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()[:32]
