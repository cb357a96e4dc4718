"""Spreading work over every device of every process. With one device, all of this does nothing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxrom.core.arrays import arrays_of, gather, map_arrays
from jaxrom.runtime.compile import under_transformation

_AXIS = "members"

_stays_local = contextvars.ContextVar("stays_local", default=False)


@contextlib.contextmanager
def within_this_process() -> Iterator[None]:
    """Spread work over its own devices only, for code whose processes may take different turns."""
    token = _stays_local.set(True)
    try:
        yield
    finally:
        _stays_local.reset(token)


def release(tree: PyTree) -> PyTree:
    """Arrays that are tied to no device, and so may join a computation on any."""

    def untie(array: Any) -> Any:
        tied = isinstance(array, jax.Array) and array.committed and jax.device_count() > 1
        return jnp.asarray(gather(array)) if tied else array

    return map_arrays(untie, tree)


def with_automatic_axes(tree: PyTree) -> PyTree:
    """The same shards, but with XLA left to partition whatever is done to them.

    `jax.make_mesh` gives explicit axes, along which a plain `roll` or product is an error.
    """

    def has_explicit_axes(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)

    def relabel(array: Any) -> Any:
        if not has_explicit_axes(array):
            return array
        if isinstance(array, jax.core.Tracer) or not jax.sharding.get_abstract_mesh().empty:
            return array  # Under `jax.set_mesh`, the user's code is written for explicit axes.
        sharding: Any = array.sharding
        mesh = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
        return jax.device_put(array, NamedSharding(mesh, sharding.spec))

    # Building the tree anew would be a good part of a small solve's time.
    return map_arrays(relabel, tree) if any(map(has_explicit_axes, jax.tree.leaves(tree))) else tree


def map_members(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree) -> Any:
    """`function(shared, member)` for each member, with an equal part of them on each device.

    Each device runs its own `vmap`, so loops neither wait for each other nor communicate.
    """
    arrays, rest = eqx.partition((shared, batch), eqx.is_array)

    def on_device(shared: PyTree, batch: PyTree) -> PyTree:
        def one(member: PyTree) -> PyTree:
            return function(*eqx.combine((shared, member), rest))

        if len(arrays_of(batch)[0]) > 1:
            return jax.vmap(one)(batch)
        # A batch of one would turn fast vector products into matrix products.
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], batch)))

    devices, count = len(_devices()), len(arrays_of(batch)[0])
    if devices == 1 or not jax.sharding.get_abstract_mesh().empty:
        return on_device(*arrays)
    padding = np.minimum(np.arange(count + -count % devices), count - 1)
    padded = jax.tree.map(lambda x: x[padding], arrays[1]) if count % devices else arrays[1]
    split = PartitionSpec(_AXIS)
    results = jax.shard_map(
        on_device, mesh=_mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(arrays[0], padded)
    return jax.tree.map(lambda x: x[:count], results) if count % devices else results


def distribute(tree: PyTree, split: bool) -> PyTree:
    """Put arrays that every process holds where `map_members` wants them: split, or copied."""
    if jax.device_count() == 1 or under_transformation():
        return map_arrays(jnp.asarray, tree)
    sharding = NamedSharding(_mesh(), PartitionSpec(_AXIS) if split else PartitionSpec())

    def place(array: Any) -> jax.Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

    return map_arrays(place, release(tree))


def _devices() -> list[Any]:
    return jax.local_devices() if _stays_local.get() else jax.devices()


def _mesh() -> Mesh:
    return Mesh(np.array(_devices()), (_AXIS,), axis_types=(AxisType.Auto,))
