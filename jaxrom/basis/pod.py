"""Proper orthogonal decomposition."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.basis.basis import Basis, Block, read_center
from jaxrom.basis.decompose import decompose, round_off
from jaxrom.basis.layout import Layout, Split
from jaxrom.basis.masks import mask_of, zero_under
from jaxrom.basis.snapshots import as_snapshots
from jaxrom.basis.stream import Stream, is_stream
from jaxrom.basis.summary import CompressedSnapshots, Moments, working_rank
from jaxrom.basis.tall import placed_like, split_into_rows
from jaxrom.basis.truncation import EnergyRule, Truncation, read_truncations
from jaxrom.basis.weights import (
    HostWeights,
    factor_into_range,
    read_weights,
    rescale,
    split_weights,
)
from jaxrom.core.arrays import is_sharded
from jaxrom.core.inputs import is_traced, one_of, warn_if_narrowed
from jaxrom.core.solution import is_data
from jaxrom.core.trees import construct, describe
from jaxrom.core.warnings import DataWarning, PrecisionWarning, RankWarning, warn
from jaxrom.runtime.devices import with_automatic_axes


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
    method: Literal["auto", "exact", "randomized"] = "auto",
    seed: int = 0,
    max_rank: int | None = None,
) -> Basis:
    """The leading singular vectors of the snapshots, as a `Basis`.

    This is the proper orthogonal decomposition (POD). Of all bases V with that many modes, it has
    the least Σᵢ ‖(I − VV⁺)(uᵢ − u_ref)‖², over the snapshots uᵢ and in the inner product M.

    ```python
    basis = jaxrom.pod(runs, rank=8, center=True)
    a = basis.encode(y0)        # 8 numbers
    nearest = basis.decode(a)   # the state nearest to y0 that the basis can hold
    ```

    Args:
        data: A `Solution`, a list of them, or bare snapshots: an array or pytree with time first.
            Large memory maps and HDF5 datasets, runs that hold them, and iterators of chunks are
            streamed. Sharded arrays stay on their devices. A mask that is the same at all times,
            such as land, is left out: the modes are 0 there.
        rank: The modes to keep (in each block, or a number for each). It is cut, with a warning,
            to the numerical rank of the snapshots.
        energy: Instead of `rank`, the fraction in (0, 1] of the singular values to keep.
        energy_rule: Whether that is a fraction of Σσ² ("squares") or of Σσ ("sum").
        center: `True` to subtract the mean, or a reference state to subtract.
        weights: The inner product's M: positive values that broadcast to the state, or a positive
            definite matrix, dense or sparse, that acts on the flattened state. A vector may also
            hold one weight for each row of the state, as the volumes of a vector field's cells do.
        split_axis: Make the basis block diagonal, with a block for each slice along this axis of
            the state, or for each leaf with "leaf".
        scale_axis: Divide each variable by its root mean square, so that small ones count as much
            as large ones. Variables are named as in `split_axis`. The scales become part of M.
        time_axis: Where time is in bare snapshots.
        method: "exact" is by QR. "auto" takes the faster Gram matrix for large data, where that
            resolves the modes kept. "randomized" is faster when few of many modes are kept.
        seed: For the randomized method.
        max_rank: With `energy`, the most modes to keep in each block.
    """
    if is_traced((None if is_stream(data) else data, center, weights)):
        raise TypeError("pod runs on the host, outside jit and grad. Build the basis first.")
    one_of(method, ("auto", "exact", "randomized"), "method")
    # Runs are then read whole, or refused, wherever they lie.
    needs_whole = is_data(data) and (time_axis != 0 or energy_rule == "sum")
    stream = Stream(data, time_axis) if is_stream(data) and not needs_whole else None
    if energy is not None and energy_rule == "sum" and (stream or method == "randomized"):
        raise ValueError(
            'energy_rule="sum" needs every singular value, which streams and method="randomized" '
            'do not give. Use energy_rule="squares", or a rank.'
        )
    first = stream.first if stream else as_snapshots(data, "the snapshots", time_axis)
    first = with_automatic_axes(first)
    layout = Layout.of(first, batch_axes=1).split_by(split_axis, "split_axis")
    if not is_data(data):
        _check_that_states_have_size(first, layout)
    truncations = read_truncations(rank, energy, energy_rule, layout.block_count, max_rank)
    metric, center = read_weights(weights, layout), _read_center(center, layout)
    if center is not None and center is not True:
        center = zero_under(stream.mask if stream else mask_of(data, time_axis), center)
    leaves = jax.tree.leaves(first)
    warn_if_narrowed(np.result_type(*(leaf.dtype for leaf in leaves)), "The snapshots' type")
    if any(map(is_sharded, leaves)) and (method == "randomized" or np.ndim(metric) == 2):
        raise ValueError(
            'Sharded snapshots take neither method="randomized" nor a matrix of weights. Use '
            "diagonal weights, or bring the snapshots to the host with jax.device_get."
        )

    def chunks() -> Iterable[PyTree]:
        return stream.chunks(max(map(working_rank, truncations))) if stream else [first]

    if scale_axis is not None:
        if stream and not stream.repeatable:
            raise ValueError(
                "scale_axis reads the snapshots twice, which an iterator does not allow. Give the "
                "scales as weights=1 / scale**2."
            )
        variables = layout.split_by(scale_axis, "scale_axis")
        metric = rescale(metric, 1 / _scales(chunks(), variables, center, round_off(first, 1)))
    if (factor := factor_into_range(metric)) != 1:
        metric = factor * metric
        if scale_axis is None:
            warn(
                f"The weights are beyond JAX's precision, so they are multiplied by {factor:.2g}. "
                "That changes the unit of the coordinates and of norms, and no decoded state.",
                PrecisionWarning,
            )
    metrics = split_weights(metric, layout)
    summaries = _summarise(chunks(), layout, center, metrics, truncations)
    noise = round_off(first, summaries[0].snapshots)
    blocks = [
        decompose(*block, noise, method, seed)
        for block in zip(summaries, metrics, truncations, strict=True)
    ]
    _report_cuts(blocks, truncations, centred=center is not None)
    state = None
    if center is not None:
        references: Any = [summary.reference for summary in summaries]
        state = jax.tree.map(placed_like, layout.from_blocks(references), first)
    return construct(Basis, blocks=tuple(blocks), center=state, layout=layout)


def _check_that_states_have_size(snapshots: PyTree, layout: Layout) -> None:
    if layout.shapes == ((),):
        raise ValueError(
            f"The snapshots have shape {describe(snapshots)}, with no axis beside that of time. "
            "Reshape them to (times, unknowns), or pass a single state as y[None]."
        )
    if layout.size == 1 and len(jax.tree.leaves(snapshots)[0]) > 1:
        warn(
            f"The snapshots have shape {describe(snapshots)}, so each state is one number. If this "
            "is one state, or a matrix stored as a column, reshape it to (times, unknowns).",
            DataWarning,
        )


def _read_center(center: Any, layout: Layout) -> Any:
    """None, True for the mean, or a state."""
    if center is None or isinstance(center, bool | np.bool_):
        return True if center else None
    flat = np.asarray(read_center(center, layout))
    return layout.unflatten(flat.astype(np.result_type(flat, float)))


def _center_by_block(center: Any, layout: Layout) -> list[Any]:
    shared = center is None or center is True
    return [center] * layout.block_count if shared else layout.to_blocks(center)


def _summarise(
    chunks: Iterable[PyTree],
    layout: Layout,
    center: Any,
    metrics: list[HostWeights],
    truncations: list[Truncation],
) -> list[CompressedSnapshots]:
    """Each block's snapshots: as they are if they come in one chunk, and else compressed."""
    summaries: dict[int, CompressedSnapshots] = {}
    centers = _center_by_block(center, layout)
    for chunk in chunks:
        for i, rows in enumerate(split_into_rows(chunk, layout)):
            if i in summaries:
                summaries[i] = summaries[i].compress(metrics[i], truncations[i])
                summaries[i] = summaries[i].join(CompressedSnapshots.of(rows, centers[i]))
            else:
                summaries[i] = CompressedSnapshots.of(rows, centers[i])
        del chunk, rows  # Before the next one is read.
    return list(summaries.values())


def _scales(
    chunks: Iterable[PyTree], variables: Layout, center: Any, noise: float
) -> Float[np.ndarray, " n"]:
    """Each variable's root mean square. One that does not vary takes its size, or else 1."""
    moments: dict[int, Moments] = {}
    for chunk in chunks:
        for i, new in enumerate(map(Moments.of, split_into_rows(chunk, variables))):
            moments[i] = moments[i].join(new) if i in moments else new
    scales, centers = np.ones(variables.size), _center_by_block(center, variables)
    for i, rows in enumerate(variables.block_rows()):
        spread, size = (np.sqrt(moments[i].mean_square(x).mean()) for x in (centers[i], None))
        scales[rows] = spread if spread > noise * size else size or 1.0
    return scales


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
                "round-off. Ask for fewer, or add snapshots.",
                RankWarning,
            )
