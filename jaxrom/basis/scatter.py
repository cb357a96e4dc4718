"""Σ ‖u − ū‖² over snapshots that come a chunk at a time, in one pass and with no cancelling."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Inexact

Snapshots = Inexact[np.ndarray, "times n"]


class Scatter:
    """By the pairwise update of Chan, Golub and LeVeque.

    Args:
        squares: Σ ‖u‖² of some snapshots, in one norm or in several.
    """

    def __init__(self, squares: Callable[[Snapshots], np.ndarray]) -> None:
        self._squares, self._count = squares, 0
        self.mean: Any = 0.0
        self.total: Any = 0.0

    def add(self, chunk: Snapshots) -> None:
        """The chunk is overwritten."""
        mean, count = chunk.mean(axis=0), self._count + len(chunk)
        chunk -= mean
        self.total = self.total + self._squares(chunk)
        if self._count:
            shift = mean - self.mean
            self.total += self._count * len(chunk) / count * self._squares(shift[None])
            mean = self.mean + len(chunk) / count * shift
        self.mean, self._count = mean, count
