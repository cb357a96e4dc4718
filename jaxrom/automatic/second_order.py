"""Modes for a second-order system, shared by its positions and their velocities.

One POD of the whole state mixes the two. The reduced position's rate is then no longer the reduced
velocity, and a lightly damped model can grow without bound.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.automatic.full_model import state_at
from jaxrom.basis import Basis
from jaxrom.basis.blockwise import (
    Modes,
    SnapshotMatrix,
    as_slice,
    in_blocks,
    leading_modes,
    modes_on,
    sum_over_blocks,
)
from jaxrom.basis.truncation import Truncation
from jaxrom.basis.weights import read_weights
from jaxrom.core.solution import Solution
from jaxrom.core.trees import count_entries
from jaxrom.core.types import Args, RightHandSide
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.runtime.rhs import flat_rate
from jaxrom.runtime.threads import map_in_parallel

Rows = Int[np.ndarray, " pairs"]
Snapshots = Float[np.ndarray, "times n"]
# Some modes, and the size of the snapshots along each.
_Group = tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " k"]]

# With a smaller share of the state as positions, the system is mostly of first order.
_LEAST_SHARE = 0.2


class Pairs(NamedTuple):
    """The rows of the flat state for which ẏ[positions] = factors · y[velocities]."""

    positions: Rows
    velocities: Rows
    factors: Float[np.ndarray, " pairs"]


def find_pairs(rhs: RightHandSide, runs: list[Solution]) -> Pairs | None:
    """None unless the system is of second order."""
    first, last = runs[0], runs[-1]
    leaves = jax.tree.leaves(state_at(first, 0))
    if any(map(np.iscomplexobj, leaves)):
        return None
    size = count_entries(leaves)
    probe = np.random.default_rng(0).uniform(1, 2, size)
    try:
        # A row of J with one entry c, in column j, takes 1 to c and (0, 1, 2, …) to c j.
        directions = np.ones(size), np.arange(size, dtype=float), probe
        factors, scaled, probed = (_tangent(rhs, first, 0, x) for x in directions)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = np.clip(np.nan_to_num(np.rint(scaled / factors)), 0, size - 1).astype(int)
        is_pair = _is_close(probed, factors * probe[columns]) & (columns != np.arange(size))
        if is_pair.mean() < _LEAST_SHARE:
            return None
        later = _tangent(rhs, last, -1, probe)
    except (TypeError, ValueError, NotImplementedError):  # It has no derivative.
        return None
    # c may follow the parameters, so long as it does so in every row alike.
    ratios = np.divide(later, probed, out=np.zeros_like(later), where=is_pair)
    is_pair &= _is_close(ratios, np.median(ratios[is_pair]))
    positions = np.flatnonzero(is_pair & ~is_pair[columns])
    velocities, unique = np.unique(columns[positions], return_index=True)
    if len(velocities) < _LEAST_SHARE * size:
        return None
    return Pairs(positions[unique], velocities, factors[positions[unique]])


def shared_basis(
    snapshots: SnapshotMatrix, pairs: Pairs, weights: Any, energy: float, max_rank: int
) -> Basis | None:
    """Orthonormal modes, the largest first. None if the weights are a matrix, or nothing moves."""
    size, metric = snapshots.layout.size, read_weights(weights, snapshots.layout)
    diagonal = np.ones(size) if metric is None else metric
    if diagonal.ndim == 2:
        return None
    center = snapshots.mean()
    center[pairs.velocities] = 0  # A mean velocity moves the positions, so the modes must hold it.

    def changes(columns: Rows) -> Snapshots:
        return snapshots.columns(columns) - center[columns]

    def squares_of(columns: Rows) -> Float[np.ndarray, " columns"]:
        return np.einsum("tn,tn->n", *2 * [changes(columns)])

    squares = np.concatenate(map_in_parallel(squares_of, in_blocks(size, len(snapshots))))
    if not (squares[pairs.positions].any() and squares[pairs.velocities].any()):
        return None
    groups = [_shared_modes(changes, squares, pairs, diagonal, energy, max_rank)]
    others = np.setdiff1d(np.arange(size), [pairs.positions, pairs.velocities])
    if squares[others].any():
        groups.append(modes_on(changes, others, diagonal, energy, max_rank))
    modes, values = map(np.concatenate, zip(*groups, strict=True))
    order = np.argsort(-values, kind="stable")
    modes = modes[order[: Truncation(None, energy, "squares", max_rank).count(values[order])]]
    # In place of singular values, the size of the snapshots along each mode and off them all.
    coordinates = sum_over_blocks(
        lambda x: changes(x) @ (diagonal[x] * modes[:, as_slice(x)]).T, size, len(snapshots)
    )
    sizes = np.linalg.norm(coordinates, axis=0)
    tail = np.sqrt(max(diagonal @ squares - sizes @ sizes, 0))
    return Modes(modes, sizes, tail).as_basis(snapshots, center, metric)


def _shared_modes(
    changes: Callable[[Rows], Snapshots],
    squares: Float[np.ndarray, " n"],
    pairs: Pairs,
    weights: Float[np.ndarray, " n"],
    energy: float,
    max_rank: int,
) -> _Group:
    """Each shape twice in turn: as a position, and as the velocity that moves that position."""
    own = weights[pairs.positions]
    balance = own @ squares[pairs.positions] / (own * pairs.factors**2 @ squares[pairs.velocities])
    factors = np.sqrt(balance) * pairs.factors

    def places_and_rates(which: Rows) -> Snapshots:
        rates = factors[which] * changes(pairs.velocities[which])
        return np.concatenate([changes(pairs.positions[which]), rates])

    shapes, values, _ = leading_modes(places_and_rates, own, energy, max_rank // 2)
    # QR makes the velocities orthonormal in their own weights, and keeps each leading span.
    roots = np.sqrt(weights[pairs.velocities])
    speeds = np.linalg.qr((roots * shapes / pairs.factors).T)[0].T / roots
    modes = np.zeros((2 * len(shapes), len(weights)))
    modes[0::2, as_slice(pairs.positions)], modes[1::2, as_slice(pairs.velocities)] = shapes, speeds
    return modes, np.repeat(values[: len(shapes)], 2) / np.sqrt(2)


def _tangent(
    rhs: RightHandSide, run: Solution, time: int, direction: np.ndarray
) -> Float[np.ndarray, " n"]:
    t, y = np.asarray(run.ts)[time], state_at(run, time)
    return np.asarray(_push(rhs, t, y, run.args, direction))


@functools.partial(tuned_jit, workload=lambda *_: Workload(rarely_run=True))
def _push(rhs: RightHandSide, t: Array, y: PyTree, args: Args, direction: Array) -> Array:
    flat, unflatten = ravel_pytree(y)
    tangents = (direction.astype(flat.dtype),)
    return jax.jvp(lambda x: flat_rate(rhs, t, unflatten(x), args), (flat,), tangents)[1]


def _is_close(found: np.ndarray, expected: Any) -> np.ndarray:
    """To the precision of `found`, and never where both are zero."""
    return abs(found - expected) < 100 * np.finfo(found.dtype).eps * abs(expected)
