"""From one block's snapshots to its modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.basis.basis import Block
from jaxrom.basis.layout import Layout
from jaxrom.basis.summary import CompressedSnapshots
from jaxrom.basis.svd import Spectrum, exact_svd, gram_svd, randomized_svd, reorthonormalize
from jaxrom.basis.tall import SnapshotRows, peaks, placed_like
from jaxrom.basis.truncation import Truncation
from jaxrom.basis.weights import HostWeights, split_diagonal, to_device, weigh

# Below this many m²n, QR takes under a second, and gives the whole spectrum.
GRAM_FROM = 1e10


def decompose(
    summary: CompressedSnapshots,
    weights: HostWeights,
    truncation: Truncation,
    noise: float,
    method: str,
    seed: int,
) -> Block:
    """`noise` is the snapshots' relative round-off, below which no mode is kept."""
    root, coupling = split_diagonal(weights)
    rows = summary.rows if root is None else summary.rows * root
    # Round-off in each entry is relative to the state before centring.
    offset = 0.0
    if summary.reference is not None:
        size = np.linalg.norm(summary.reference * (1 if root is None else root))
        offset = float(np.sqrt(summary.snapshots) * size)

    spectrum = None
    if method == "randomized":
        spectrum = _sketch_until_enough(rows, coupling, noise, offset, truncation, seed)
    elif method == "auto" and len(rows) < rows.shape[1] and len(rows) * rows.size >= GRAM_FROM:
        spectrum = gram_svd(rows, coupling, truncation)
    spectrum = spectrum or exact_svd(rows, coupling)
    values, tail_energy = spectrum.values, spectrum.tail_energy + summary.tail_energy
    count = min(truncation.count(values, tail_energy), numerical_rank(values, noise, offset))

    modes = reorthonormalize(spectrum.modes(count), coupling)
    if root is not None:
        modes /= root
    # Each mode's largest entry is made positive, so that the result does not depend on LAPACK.
    modes *= np.sign(peaks(modes)).conj()[:, None]
    metric = (
        placed_like(weights, rows) if root is not None and coupling is None else to_device(weights)
    )
    on_device = modes if isinstance(modes, jax.Array) else jax.device_put(modes)
    return Block(
        on_device, metric, jnp.asarray(values), tail_norm=jnp.asarray(np.sqrt(tail_energy))
    )


def round_off(snapshots: PyTree, count: int) -> float:
    """The relative rounding of the data as stored, or of the decomposition if that is larger."""
    leaves = [x for x in jax.tree.leaves(snapshots) if jnp.issubdtype(x.dtype, jnp.inexact)]
    stored = [float(jnp.finfo(leaf.dtype).eps) for leaf in leaves]
    size = max(count, Layout.of(snapshots, batch_axes=1).size)
    return max([*stored, 2 * np.sqrt(size) * np.finfo(float).eps])


def numerical_rank(values: Float[np.ndarray, " r"], noise: float, offset: float) -> int:
    """How many singular values are above round-off. `offset` is the norm that centring took."""
    return int(np.sum(values > noise * np.hypot.reduce(values, initial=offset)))


def _sketch_until_enough(
    rows: SnapshotRows,
    weights: HostWeights,
    noise: float,
    offset: float,
    truncation: Truncation,
    seed: int,
) -> Spectrum:
    total = np.vdot(rows, weigh(weights, rows)).real
    floor = noise * np.hypot(np.sqrt(total), offset)
    rank = truncation.rank or 16
    while True:
        spectrum = randomized_svd(rows, weights, rank, seed)
        if len(spectrum.values) == min(rows.shape) or spectrum.values[-1] <= floor:
            return spectrum
        # A difference of sums cannot show a tail below its own round-off.
        tail_energy = max(total - np.sum(spectrum.values**2), np.finfo(float).eps * total)
        if truncation.count(spectrum.values, tail_energy) <= rank:
            return spectrum._replace(tail_energy=tail_energy)
        rank *= 2
