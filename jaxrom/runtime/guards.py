"""Refusing traced values, which are known only at run time."""

import contextlib
import contextvars
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom.core.types import Flag

_flags: contextvars.ContextVar[list[Flag] | None] = contextvars.ContextVar("flags", default=None)


def zero_unless(refused: Flag, message: str) -> Float[Array, ""]:
    """A zero that must be added to the result. If `refused`, it raises by a host callback.

    Inside `refusals_as_flags` it is NaN instead.
    """
    if (flags := _flags.get()) is None:
        return eqx.error_if(jnp.zeros(()), refused, message)
    flags.append(refused)
    return jnp.where(refused, jnp.nan, 0.0)


@contextlib.contextmanager
def refusals_as_flags() -> Iterator[list[Flag]]:
    """For a caller that reports them in a status. No `jit` may lie between it and the guards."""
    flags: list[Flag] = []
    token = _flags.set(flags)
    try:
        yield flags
    finally:
        _flags.reset(token)
