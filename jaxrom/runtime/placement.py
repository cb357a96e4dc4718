"""Where a computation will run, which need not be on JAX's default backend."""

import contextlib
from collections.abc import Iterator

import jax
from jaxtyping import PyTree


def platform_of(inputs: PyTree = None) -> str:
    """By JAX's rule: that of an array tied to a device, or else that of the default device."""
    for leaf in jax.tree.leaves(inputs):
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if is_concrete and leaf.committed:
            return str(next(iter(leaf.devices())).platform)
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


@contextlib.contextmanager
def in_double_precision() -> Iterator[None]:
    """Whatever the user's mode, and so on the CPU: an accelerator may have no such numbers."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
