"""Proper orthogonal decomposition."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, PyTree

from jaxrom._convert import is_traced, one_of, warn, warn_if_narrowed
from jaxrom.basis.basis import Basis, Block, assemble, read_center
from jaxrom.basis.layout import Layout, Split
from jaxrom.basis.snapshots import as_snapshots
from jaxrom.basis.svd import Rows, Spectrum, exact_svd, randomized_svd
from jaxrom.basis.truncation import EnergyRule, Truncation, read_truncations
from jaxrom.basis.weights import HostWeights, read_weights, rescale, split_weights, to_device, weigh


def pod(
    data: Any,
    rank: int | Sequence[int] | None = None,
    *,
    energy: float | Sequence[float] | None = None,
    energy_rule: EnergyRule = "squares",
    center: bool | PyTree = False,
    weights: Any = None,
    split_axis: Split = None,
    scale_axis: Split = None,
    time_axis: int = 0,
    method: Literal["exact", "randomized"] = "exact",
    seed: int = 0,
) -> Basis:
    """The leading singular vectors of the snapshots, as a `Basis`.

    Args:
        data: A `Solution`, a list of them, or bare snapshots: an array or pytree with time first.
        rank: The modes to keep (in each block, or a number for each). It is cut, with a warning,
            to the numerical rank of the snapshots.
        energy: Instead of `rank`, the fraction in (0, 1] of the singular values to keep.
        energy_rule: Whether that is a fraction of Σσ² ("squares") or of Σσ ("sum").
        center: `True` to subtract the mean, or a reference state to subtract.
        weights: The inner product's M: positive values that broadcast to the state, or a positive
            definite matrix, dense or sparse, that acts on the flattened state.
        split_axis: Make the basis block diagonal, with a block for each slice along this axis of
            the state, or for each leaf with "leaf".
        scale_axis: Divide each variable by its root mean square, so that small ones count as much
            as large ones. Variables are named as in `split_axis`. The scales become part of M.
        time_axis: Where time is in bare snapshots.
        method: "randomized" is faster when few modes are kept of many snapshots.
        seed: For the randomized method.
    """
    if is_traced((data, center, weights)):
        raise TypeError("pod runs on the host, outside jit and grad. Build the basis first.")
    one_of(method, ("exact", "randomized"), "method")
    if method == "randomized" and energy is not None and energy_rule == "sum":
        raise ValueError('energy_rule="sum" needs every singular value: use method="exact".')
    snapshots = as_snapshots(data, "the snapshots", time_axis)
    layout = Layout.of(snapshots, batch_axes=1).split_by(split_axis, "split_axis")
    block_rows = layout.block_rows()
    truncations = read_truncations(rank, energy, energy_rule, len(block_rows))
    metric = read_weights(weights, layout)

    raw = np.asarray(layout.flatten(snapshots))
    warn_if_narrowed(raw.dtype, "The snapshots' type")
    noise = _relative_noise(snapshots, max(raw.shape))
    raw = raw.astype(np.result_type(raw.dtype, float), copy=False)
    reference = _reference(center, raw, layout)
    centred = raw if reference is None else raw - reference
    if scale_axis is not None:
        variables = layout.split_by(scale_axis, "scale_axis")
        metric = rescale(metric, 1 / _scales(centred, raw, variables, noise))

    # Round-off in each entry is relative to the state before centring.
    floors = noise * np.linalg.norm(raw, axis=0)
    blocks = []
    for index, block_weights in enumerate(split_weights(metric, block_rows)):
        rows = slice(None) if layout.split is None else block_rows[index]
        truncation = truncations[index]
        block = _decompose(centred[:, rows], block_weights, floors[rows], truncation, method, seed)
        blocks.append(block)
    _report_cuts(blocks, truncations, centred=reference is not None)
    state = None if reference is None else layout.unflatten(jnp.asarray(reference))
    return assemble(tuple(blocks), state, layout)


def _relative_noise(snapshots: PyTree, size: int) -> float:
    """The rounding of the data as stored, or of the decomposition if that is larger."""
    leaves = [x for x in jax.tree.leaves(snapshots) if jnp.issubdtype(x.dtype, jnp.inexact)]
    stored = [float(jnp.finfo(leaf.dtype).eps) for leaf in leaves]
    return max([*stored, 2 * np.sqrt(size) * np.finfo(float).eps])


def _reference(center: Any, raw: Rows, layout: Layout) -> Inexact[np.ndarray, " n"] | None:
    if center is None or isinstance(center, bool | np.bool_):
        if not center:
            return None
        # Averaging differences leaves a variable that never changes exactly at zero.
        return raw[0] + (raw - raw[0]).mean(axis=0)
    reference = np.asarray(read_center(center, layout))
    return reference.astype(np.result_type(reference, float))


def _scales(centred: Rows, raw: Rows, variables: Layout, noise: float) -> Float[np.ndarray, " n"]:
    """Each variable's root mean square. One that does not vary takes its size, or else 1."""
    scales = np.ones(variables.size)
    for rows in variables.block_rows():
        spread, size = (np.sqrt(np.mean(abs(x[:, rows]) ** 2)) for x in (centred, raw))
        scales[rows] = spread if spread > noise * size else size or 1.0
    return scales


def _decompose(
    snapshots: Rows,
    weights: HostWeights,
    floors: Float[np.ndarray, " n"],
    truncation: Truncation,
    method: str,
    seed: int,
) -> Block:
    # M's diagonal goes into the snapshots, where a wide range of scales does no harm.
    root, coupling = np.ones(()), None
    if weights is not None:
        root = np.sqrt(weights if weights.ndim == 1 else weights.diagonal().real)
        snapshots = snapshots * root
        coupling = None if weights.ndim == 1 else rescale(weights, 1 / root)
    floor = float(np.linalg.norm(floors * root))
    if method == "exact":
        spectrum = exact_svd(snapshots, coupling)
        count = truncation.count(spectrum.values)
    else:
        spectrum, count = _sketch_until_enough(snapshots, coupling, floor, truncation, seed)
    modes = spectrum.modes(min(count, int(np.sum(spectrum.values > floor)))) / root
    # Each mode's largest entry is made positive, so that the result does not depend on LAPACK.
    peaks = np.take_along_axis(modes, abs(modes).argmax(axis=1)[:, None], axis=1)
    modes = modes * (abs(peaks) / peaks)
    return Block(jnp.asarray(modes), to_device(weights), jnp.asarray(spectrum.values))


def _sketch_until_enough(
    snapshots: Rows, weights: HostWeights, floor: float, truncation: Truncation, seed: int
) -> tuple[Spectrum, int]:
    total = np.vdot(snapshots, weigh(weights, snapshots)).real
    rank = truncation.rank or 16
    while True:
        spectrum = randomized_svd(snapshots, weights, rank, seed)
        complete = len(spectrum.values) == min(snapshots.shape) or spectrum.values[-1] <= floor
        # A difference of sums cannot show a tail below its own round-off.
        unseen = max(total - np.sum(spectrum.values**2), np.finfo(float).eps * total)
        count = truncation.count(spectrum.values, 0.0 if complete else unseen)
        if complete or count <= rank:
            return spectrum, count
        rank *= 2


def _report_cuts(blocks: list[Block], truncations: list[Truncation], centred: bool) -> None:
    kept = [len(block.modes) for block in blocks]
    if not any(kept):
        cause = "all equal the centre" if centred else "are all zero"
        raise ValueError(f"The snapshots {cause}, so they have no modes. Give ones that vary.")
    for index, (count, truncation) in enumerate(zip(kept, truncations, strict=True)):
        if count < (truncation.rank or 1):
            where = f"Block {index} of the snapshots has" if len(kept) > 1 else "The snapshots have"
            warn(
                f"{where} numerical rank {count}, so only {count} modes are kept: more would be "
                "round-off. Ask for fewer, or add snapshots."
            )
