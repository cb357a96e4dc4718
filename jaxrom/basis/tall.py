"""Operations on a few very long rows, which are on the host or sharded over devices."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Inexact, PyTree

from jaxrom.basis.layout import Layout
from jaxrom.core.arrays import aligned_empty, gather, is_sharded

# An "m n" NumPy array, or a JAX array that is sharded along n.
SnapshotRows: TypeAlias = Any

# This many columns at a time stay in the cache, and need no copy of the whole.
_COLUMNS = 2048


def split_into_rows(snapshots: PyTree, layout: Layout) -> list[SnapshotRows]:
    """Each block's snapshots as rows, in the highest precision at hand."""
    if shards := [leaf for leaf in jax.tree.leaves(snapshots) if is_sharded(leaf)]:
        return _sharded_blocks(snapshots, layout, shards[0].sharding.mesh)
    blocks = layout.to_blocks(snapshots)
    return [block.astype(np.result_type(block.dtype, float), copy=False) for block in blocks]


def triangle(rows: SnapshotRows) -> Inexact[np.ndarray, "_ m"]:
    """The R of rowsᵀ = QR, by tall-skinny QR: each piece's R stands in for that piece."""
    if isinstance(rows, jax.Array):
        stacked = gather(_triangle_on_each_device(rows, rows.sharding.mesh))  # type: ignore[attr-defined]
        rows = stacked.T.astype(np.result_type(stacked.dtype, float))
    count, size = rows.shape
    if size <= max(count, _COLUMNS):
        return np.asarray(np.linalg.qr(rows.T, mode="r"))
    return absorb_columns(None, rows)


def absorb_columns(
    upper: Inexact[np.ndarray, "m m"] | None, columns: Inexact[np.ndarray, "m _"]
) -> Inexact[np.ndarray, "m m"]:
    """`triangle` of these columns and the earlier ones, whose R is `upper` and is overwritten."""
    count, absorb = len(columns), scipy.linalg.get_lapack_funcs("tpqrt", (columns,))
    upper = np.zeros((count, count), columns.dtype, order="F") if upper is None else upper
    for start in range(0, columns.shape[1], _COLUMNS):
        piece = np.array(columns[:, start : start + _COLUMNS].T, order="F")
        upper = absorb(0, min(count, 32), upper, piece, overwrite_a=True, overwrite_b=True)[0]
    return upper


def mix(mixing: Inexact[np.ndarray, "k m"], rows: SnapshotRows) -> SnapshotRows:
    """`mixing @ rows`, kept where `rows` is."""
    if isinstance(rows, jax.Array):
        return jnp.matmul(mixing.astype(rows.dtype), rows, precision="highest")
    mixing = np.ascontiguousarray(mixing)
    mixed = aligned_empty((len(mixing), rows.shape[1]), np.result_type(mixing, rows))
    for start in range(0, rows.shape[1], _COLUMNS):
        piece = slice(start, start + _COLUMNS)
        np.matmul(mixing, rows[:, piece], out=mixed[:, piece])
    return mixed


def peaks(rows: SnapshotRows) -> Inexact[np.ndarray, " m"]:
    """The largest entry of each row."""
    if isinstance(rows, jax.Array):
        # A mask, since indexing would gather the rows.
        largest = jnp.arange(rows.shape[1]) == abs(rows).argmax(axis=1)[:, None]
        return gather(jnp.where(largest, rows, 0).sum(axis=1))
    return np.array([row[abs(row).argmax()] for row in rows])


def placed_like(value: np.ndarray, stacked: Any) -> jax.Array:
    """`value` on the devices, sharded as each entry along the first axis of `stacked` is."""
    if not is_sharded(stacked):
        return jnp.asarray(value)
    spec = PartitionSpec(*stacked.sharding.spec[1:])
    return jax.device_put(value, NamedSharding(stacked.sharding.mesh, spec))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _sharded_blocks(snapshots: PyTree, layout: Layout, mesh: Mesh) -> list[jax.Array]:
    sharding = NamedSharding(mesh, PartitionSpec(None, mesh.axis_names))
    return [
        jax.lax.with_sharding_constraint(
            x.astype(complex if jnp.iscomplexobj(x) else float), sharding
        )
        for x in layout.to_blocks(snapshots)
    ]


@functools.partial(jax.jit, static_argnums=1)
def _triangle_on_each_device(rows: jax.Array, mesh: Mesh) -> jax.Array:
    return jax.shard_map(
        lambda own: jnp.linalg.qr(own.T, mode="r"),
        mesh=mesh,
        in_specs=PartitionSpec(None, mesh.axis_names),
        out_specs=PartitionSpec(mesh.axis_names),
        check_vma=False,
    )(jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % mesh.size))))
