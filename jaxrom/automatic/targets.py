"""Each variable's fluctuation error in a reduced run, found without decoding it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxrom.automatic.scales import PerVariable, flat_snapshots
from jaxrom.automatic.split import Case
from jaxrom.basis import Basis
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.variables import Variables

Path = Inexact[np.ndarray, "times k"]


class Target(NamedTuple):
    """A case as one large basis sees it. The error at any smaller rank follows from this.

    For one variable, ‖V a − u‖² = aᴴ G a − 2 Re aᴴb + ‖u‖², where u is counted from the centre.
    """

    case: Case
    held_out: bool
    coordinates: Path
    judged: Bool[np.ndarray, " variables"]
    grams: Inexact[np.ndarray, "variables k k"]
    overlaps: Inexact[np.ndarray, "variables judged_times k"]
    squares: PerVariable  # Σ ‖u‖².
    fluctuations: PerVariable  # Σ ‖u − ū‖².
    start: float  # ‖u‖² at the first time, over all variables.

    def errors(self, a: Path) -> PerVariable:
        """Of these leading coordinates: inf if they are not finite, and 0 where not judged."""
        a, rank = a[self.case.times], a.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            own = np.einsum("vkl,kl->v", self.grams[:, :rank, :rank], a.T @ a.conj())
            shared = np.einsum("vtk,tk->v", self.overlaps[:, :, :rank], a.conj())
            errors = self._relative(own.real - 2 * shared.real + self.squares)
        return np.where(np.isfinite(own), errors, np.inf)

    @property
    def projection_errors(self) -> Float[np.ndarray, " k"]:
        """The worst variable's error when the data is projected on 1, 2, … modes."""
        a = self.coordinates[self.case.times]
        terms = (self.grams * (a.T @ a.conj())).real
        own = np.diagonal(terms.cumsum(axis=1).cumsum(axis=2), axis1=1, axis2=2)
        shared = np.einsum("vtk,tk->vk", self.overlaps, a.conj()).real.cumsum(axis=1)
        return self._relative((own - 2 * shared).T + self.squares).max(axis=1)

    def lost_at_start(self, rank: int) -> float:
        """The norm of the part of the initial state that so many modes leave out."""
        return float(np.sqrt(max(self.start - np.linalg.norm(self.coordinates[0, :rank]) ** 2, 0)))

    def _relative(self, squares: np.ndarray) -> np.ndarray:
        scales = np.where(self.judged, self.fluctuations, np.inf)
        return np.sqrt(np.maximum(squares, 0) / scales)


class Measure:
    """Makes targets for an orthonormal basis of one block."""

    def __init__(self, basis: Basis, variables: Variables) -> None:
        (block,) = basis.blocks
        modes = np.asarray(block.modes)
        self._modes = modes.astype(np.result_type(modes, float), copy=False)
        self._weights = weights = to_host(block.weights)
        self._center = np.asarray(basis.layout.flatten(jax.device_get(basis.center)))
        self._parts = []
        for number in range(len(variables.names)):
            rows = _as_slice(np.flatnonzero(variables.labels == number))
            own = None if weights is None else weights[rows]
            own = own[:, rows] if own is not None and own.ndim == 2 else own
            self._parts.append((rows, own, weigh(own, self._modes[:, rows]).conj()))
        self._grams = np.stack([self._modes[:, rows] @ duals.T for rows, _, duals in self._parts])

    def target(self, case: Case, held_out: bool, judged: Bool[np.ndarray, " variables"]) -> Target:
        ys = flat_snapshots(case.run) - self._center
        overlaps, squares, fluctuations = [], [], []
        for rows, weights, duals in self._parts:
            own = ys[case.times][:, rows]
            overlaps.append(own @ duals.T)
            changes = own - own.mean(axis=0)
            squares.append(np.vdot(own, weigh(weights, own)).real)
            fluctuations.append(np.vdot(changes, weigh(weights, changes)).real)
        weighted = weigh(self._weights, ys)
        return Target(
            case=case,
            held_out=held_out,
            coordinates=weighted @ self._modes.conj().T,
            judged=judged & (np.array(fluctuations) > 0),
            grams=self._grams,
            overlaps=np.stack(overlaps),
            squares=np.array(squares),
            fluctuations=np.array(fluctuations),
            start=np.vdot(ys[0], weighted[0]).real,
        )


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """A slice copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
