"""A request in the terms of `jaxrom.folding`: real vectors, and frames for each projection."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxrom.basis import Basis
from jaxrom.core.inputs import as_args
from jaxrom.core.solution import spread
from jaxrom.core.types import State
from jaxrom.folding.frame import Frame, Point, Rows
from jaxrom.folding.traced import trace_rhs
from jaxrom.hyper.request import Request
from jaxrom.hyper.training import path_of

Metric = Callable[[State], State]

_RATES = 200
# A Gram matrix hides what is smaller than this beside its largest vector.
_ROUND_OFF = 1e-7


def decoded_like(basis: Basis, y: State) -> State:
    """The shapes and types of a state as the model meets it: complex if the basis or `y` is."""
    return jax.eval_shape(lambda basis, y: basis.decode(basis.encode(y)), basis, y)


class FoldingData:
    """The traced right-hand side, the snapshots as points, and Galerkin's frame."""

    def __init__(self, request: Request) -> None:
        basis, self._request = request.rom.basis, request
        like = decoded_like(basis, request.reference.y)
        every_args = [as_args(run.args) for run in request.runs]
        self.traced = trace_rhs(request.rom.rhs, like, every_args)
        self._dtype = np.result_type(jax.tree.leaves(like)[0].dtype, float)

        origin, tests = self._real(request.basis.center), self.spanning(request.duals.conj())
        self.galerkin = Frame(origin, self.spanning(request.modes), tests)
        self.points = []
        for run, args in zip(request.runs, every_args, strict=True):
            parameters, _ = self.traced.read(request.rom.rhs, args)
            path = self._real(path_of(run, basis, request.basis))
            times = np.asarray(run.ts).tolist()
            self.points += [Point(t, z, parameters) for t, z in zip(times, path, strict=True)]

    def _real(self, flat: Inexact[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch _"]:
        return np.ascontiguousarray(flat, self._dtype).view(float)

    def spanning(self, modes: Inexact[np.ndarray, "k n"]) -> Rows:
        """Real vectors with the span of these modes: v and i v, if the state is complex."""
        if self._dtype.kind == "c":
            modes = np.stack([modes, 1j * modes], axis=1).reshape(-1, modes.shape[1])
        return self._real(modes)

    @functools.cached_property
    def rates(self) -> Rows:
        """R at some of the projected snapshots."""
        points = spread(self.points, _RATES)
        pairs = zip(points, self.galerkin.states([point.z for point in points]), strict=True)
        return np.array([self.traced.rate(x.t, y, x.parameters) for x, y in pairs], float)

    def with_fine_scales(self, rates: Rows, tol: float, most: int | None = None) -> Frame:
        """APG's frame: the basis, and then modes that span Π′R to `tol`."""
        coarse, metric = self.galerkin, self._request.rom.basis.weigh
        fine = self._complement(rates, coarse.directions, coarse.tests, metric, tol)[:most]
        directions = np.vstack([coarse.directions, fine])
        return Frame(
            coarse.origin, directions, np.vstack([coarse.tests, self._weigh(metric, fine)])
        )

    def least_squares(self, rates: Rows, tol: float, most: int | None = None) -> Frame:
        """LSPG's frame, whose tests give a residual in coordinates in which its norm is ‖A r‖."""
        coarse, metric = self.galerkin, self._request.rom.metric  # type: ignore[attr-defined]
        own = self._orthonormal(coarse.directions, metric, 0.0)
        fine = self._complement(rates, own, self._weigh(metric, own), metric, tol)[:most]
        return Frame(coarse.origin, coarse.directions, self._weigh(metric, np.vstack([own, fine])))

    def _complement(
        self, vectors: Rows, directions: Rows, tests: Rows, metric: Metric, tol: float
    ) -> Rows:
        """Orthonormal modes for the part of the vectors that lies outside the directions."""
        floor = 100 * np.finfo(self.traced.precision).eps * self._norm(metric, vectors)
        for _ in range(2):  # Once more, to remove what the first pass amplified of its round-off.
            vectors = vectors - vectors @ tests.T @ directions
            vectors, tol, floor = self._orthonormal(vectors, metric, tol, floor), 0.0, 0.5
        return vectors

    def _orthonormal(self, vectors: Rows, metric: Metric, tol: float, floor: float = 0.0) -> Rows:
        """The POD modes that leave out at most `tol` of the vectors, and are above the floor."""
        if not len(vectors):
            return vectors
        energies, mixtures = np.linalg.eigh(vectors @ self._weigh(metric, vectors).T)
        left_out = np.cumsum(energies.clip(0))
        kept = (left_out > tol**2 * left_out[-1]) & (energies > floor**2)
        kept &= energies > _ROUND_OFF**2 * energies[-1]
        return (mixtures[:, kept] / np.sqrt(energies[kept])).T[::-1] @ vectors

    def _norm(self, metric: Metric, vectors: Rows) -> float:
        return float(np.sqrt(np.vdot(vectors, self._weigh(metric, vectors))))

    def _weigh(self, metric: Metric, vectors: Rows) -> Rows:
        flat: Any = np.ascontiguousarray(vectors).view(self._dtype)
        states = self._request.rom.basis.layout.unflatten(flat.astype(self.traced.state[0].dtype))
        return self._real(self._request.basis.flatten(metric(states)))
