"""Each variable's fluctuation error in a reduced run, found without decoding it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxrom.basis import Basis
from jaxrom.basis.blockwise import as_slice
from jaxrom.basis.scatter import Scatter
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.solution import Solution
from jaxrom.core.variables import Variables
from jaxrom.validation.scales import PerVariable, Snapshots, flat_chunks

Path = Inexact[np.ndarray, "times k"]
Mask = Bool[np.ndarray, " _"]

# A difference of two sums that is a smaller part of them than this is mostly round-off.
_CANCELLED = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class ProjectedRun:
    """A reference run in POD coordinates: u = u_ref + V z + r. All is in double precision.

    The error of a model in any number of leading modes follows. With d = z − a, and in one
    variable's norm, ‖u − ũ‖² = dᴴ G d + 2 Re dᴴb + ‖r‖², where G = VᴴMV and b = VᴴM r.

    Attributes:
        times: The saved times that count, as an index.
        judged: Which variables count: those that move.
        coordinates: z, at all times.
        grams: G.
        overlaps: b.
        residuals: Σ ‖r‖², over the times that count.
        fluctuations: Σ ‖u − ū‖², likewise.
        first_residual: ‖r‖² at the first time, over all variables.
    """

    full: Solution
    times: Any
    held_out: bool
    judged: Mask
    coordinates: Path
    grams: Inexact[np.ndarray, "variables k k"]
    overlaps: Inexact[np.ndarray, "variables counted_times k"]
    residuals: PerVariable
    fluctuations: PerVariable
    first_residual: float

    def errors(self, a: Path) -> PerVariable:
        """Of these leading coordinates: inf if they are not finite, and 0 where not judged."""
        d = self.coordinates[self.times].copy()
        with np.errstate(over="ignore", invalid="ignore"):
            d[:, : a.shape[1]] -= a[self.times]
            squares = _quadratic_form(self.grams, d) + 2 * _products(self.overlaps, d).sum(axis=1)
            errors = self._relative(squares + self.residuals)
        return np.where(np.isfinite(squares), errors, np.inf)

    @property
    def projection_errors(self) -> Float[np.ndarray, "k variables"]:
        """The errors when the run is projected on 1, 2, … modes."""
        z = self.coordinates[self.times]
        # Each sum runs from the last mode back, over those that are left out.
        terms = (self.grams * (z.T @ z.conj())).real[:, ::-1, ::-1]
        own = np.diagonal(terms.cumsum(axis=1).cumsum(axis=2), axis1=1, axis2=2)
        shared = _products(self.overlaps, z)[:, ::-1].cumsum(axis=1)
        left_out = np.pad((own + 2 * shared)[:, :-1], ((0, 0), (1, 0)))[:, ::-1]
        return self._relative(left_out.T + self.residuals)

    @property
    def rms_fluctuations(self) -> PerVariable:
        return np.sqrt(self.fluctuations / self.overlaps.shape[1])

    def initial_coordinates(self, basis: Basis) -> Inexact[np.ndarray, " k"]:
        """Where a model in this basis of leading modes starts."""
        return self.coordinates[0, : basis.rank].astype(basis.blocks[0].modes.dtype)

    def lost_at_start(self, rank: int) -> float:
        """The norm of the part of the initial state that so many modes leave out."""
        return float(np.sqrt(self.first_residual + np.sum(abs(self.coordinates[0, rank:]) ** 2)))

    def lost_in_all(self, rank: int) -> float:
        """The same over all the states, and so a bound for any one."""
        left_out = self.coordinates[self.times, rank:]
        return float(np.sqrt(self.residuals.sum() + np.sum(abs(left_out) ** 2)))

    def _relative(self, squares: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(squares, 0) / np.where(self.judged, self.fluctuations, np.inf))


class RunProjector:
    """Projects runs on an orthonormal basis of one block."""

    def __init__(self, basis: Basis, variables: Variables) -> None:
        (block,) = basis.blocks
        modes = np.asarray(block.modes)
        self._modes = modes.astype(np.result_type(modes, float), copy=False)
        self._weights = weights = to_host(block.weights)
        self._center = np.asarray(basis.layout.flatten(jax.device_get(basis.center)))
        # For each variable: its rows, and M and VᴴM on them.
        self._parts = []
        for number in range(len(variables.names)):
            rows = as_slice(np.flatnonzero(variables.labels == number))
            own = None if weights is None else weights[rows]
            own = own[:, rows] if own is not None and own.ndim == 2 else own
            self._parts.append((rows, own, weigh(own, self._modes[:, rows]).conj()))
        self._grams = np.stack([self._modes[:, rows] @ duals.T for rows, _, duals in self._parts])

    def project(
        self, full: Solution, judged: Mask, held_out: bool, times: Any = slice(None)
    ) -> ProjectedRun:
        counts = np.zeros(len(full.ts), bool)
        counts[times] = True
        paths, overlaps, residuals, scatter = [], [], 0.0, Scatter(self._squares)
        for span, states in flat_chunks(full):
            ys = states - self._center
            z, products = self._coordinates(ys)
            paths.append(z)
            if span.start == 0:
                first_residual = self._squares(ys[:1] - z[:1] @ self._modes).sum()
            if counts[span].any():
                own = as_slice(np.flatnonzero(counts[span]))
                ys, z = ys[own], z[own]
                overlaps.append(products[:, own] - z @ self._grams)
                residuals = residuals + self._residuals(ys, z, overlaps[-1])
                scatter.add(ys)
        return ProjectedRun(
            full=full,
            times=times,
            held_out=held_out,
            judged=judged & (scatter.total > 0),
            coordinates=np.concatenate(paths),
            grams=self._grams,
            overlaps=np.concatenate(overlaps, axis=1),
            residuals=np.asarray(residuals),
            fluctuations=scatter.total,
            first_residual=float(first_residual),
        )

    def _coordinates(self, ys: Snapshots) -> tuple[Path, Inexact[np.ndarray, "variables times k"]]:
        """Of centred states, with each variable's VᴴM y."""
        products = np.stack([ys[:, rows] @ duals.T for rows, _, duals in self._parts])
        if self._weights is not None and self._weights.ndim == 2:  # It may couple the variables.
            return weigh(self._weights, ys) @ self._modes.conj().T, products
        return products.sum(axis=0), products

    def _residuals(
        self, ys: Snapshots, z: Path, overlaps: Inexact[np.ndarray, "variables times k"]
    ) -> PerVariable:
        # This spares a product with the modes, which is made only if the difference cancels.
        squares = self._squares(ys)
        residuals = squares - _quadratic_form(self._grams, z)
        residuals -= 2 * _products(overlaps, z).sum(axis=1)
        if (residuals < _CANCELLED * squares).any():
            return self._squares(ys - z @ self._modes)
        return residuals

    def _squares(self, ys: Snapshots) -> PerVariable:
        """Σ ‖y‖² over the times."""
        squares = []
        for rows, weights, _ in self._parts:
            own = ys[:, rows]
            if weights is not None and weights.ndim == 2:
                squares.append(np.vdot(own, weigh(weights, own)).real)
            else:  # With no copy of the snapshots.
                squares.append(weigh(weights, np.einsum("tn,tn->n", own.conj(), own).real).sum())
        return np.array(squares)


def _quadratic_form(grams: Inexact[np.ndarray, "variables k k"], path: Path) -> PerVariable:
    """Σ zᴴ G z over the times."""
    return np.einsum("vkl,kl->v", grams, path.T @ path.conj()).real


def _products(
    overlaps: Inexact[np.ndarray, "variables times k"], path: Path
) -> Float[np.ndarray, "variables k"]:
    """Re Σ z̄ b over the times, for each mode."""
    return np.einsum("vtk,tk->vk", overlaps, path.conj()).real
