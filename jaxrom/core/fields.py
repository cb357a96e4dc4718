"""Snapshots as a file gives them."""

import dataclasses

import numpy as np
from jaxtyping import Float, Shaped


@dataclasses.dataclass(frozen=True, eq=False)
class Fields:
    """What `read_fields` returns.

    Attributes:
        ts: The times, in the file's own unit. None if it gives none.
        ys: The snapshots, with time first.
        volumes: For `pod`'s `weights=`: each cell's volume, area or length, or each point's share
            of the cells around it, at the first time. None if the file has no cells.
    """

    ts: Float[np.ndarray, " times"] | None
    ys: Shaped[np.ndarray, "times ..."]
    volumes: Float[np.ndarray, "..."] | None
