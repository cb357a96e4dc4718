"""The fine modes of a basis: the POD of what it leaves out of the snapshots."""

import jax
import numpy as np
from jaxtyping import Inexact

from jaxrom.basis import Basis, pod
from jaxrom.basis.basis import Block
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.solution import Solution, spread
from jaxrom.core.trees import construct, index_leaves
from jaxrom.core.warnings import collected
from jaxrom.hyper.host_basis import HostBasis

# A POD costs the square of its snapshots, and they should fit in 1 GB.
_MOST_SNAPSHOTS, _MEMORY = 1000, 2**27
# A mode below this many round-off errors of the snapshots is noise.
_NOISE = 100


def fine_basis(basis: Basis, runs: list[Solution], ranks: list[int]) -> Basis | None:
    """At most so many modes for each block. None if the basis holds all that the data does.

    For a POD of the same snapshots, they are its next modes.
    """
    host, layout = HostBasis(basis), basis.layout
    most = max(min(_MOST_SNAPSHOTS, _MEMORY // layout.size), 2 * max(ranks))
    chosen = spread([(run, i) for run in runs for i in range(len(run.ts))], most)
    states = np.array([host.flatten(index_leaves(run.ys, i)) for run, i in chosen])
    precision = max(np.finfo(np.result_type(x, 0.0)).eps for x in (states.dtype, host.dtype))
    lost = states - host.center
    for _ in range(2):  # Once more, since what is left may be as small as the first's round-off.
        lost = lost - lost @ host.duals.T @ host.modes
    blocks = tuple(
        _leading_modes(lost[:, rows], block, rank, precision * _norm(states[:, rows], block))
        for block, rows, rank in zip(basis.blocks, layout.block_rows(), ranks, strict=True)
    )
    fine = construct(Basis, blocks=blocks, center=None, layout=layout)
    return fine if fine.rank else None


def _leading_modes(
    lost: Inexact[np.ndarray, "m n"], like: Block, rank: int, round_off: float
) -> Block:
    modes = np.empty((0, lost.shape[1]))
    if rank and _norm(lost, like) > _NOISE * round_off:
        with collected():  # Fewer modes than were asked for are no fault.
            found = pod(lost, rank, weights=to_host(like.weights))
        kept = np.asarray(found.singular_values)[: found.rank] > _NOISE * round_off
        modes = np.asarray(found.blocks[0].modes)[kept]
    dtype = np.result_type(like.modes.dtype, np.complex64 if np.iscomplexobj(lost) else np.float32)
    return Block(jax.device_put(modes.astype(dtype)), like.weights)


def _norm(rows: Inexact[np.ndarray, "m n"], block: Block) -> float:
    return float(np.sqrt(np.vdot(rows, weigh(to_host(block.weights), rows)).real))
