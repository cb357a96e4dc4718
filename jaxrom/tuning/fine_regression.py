"""The regression of the data's own fine scales on the rates that feed them."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.core.inputs import as_args
from jaxrom.core.solution import Solution
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.projection import APG
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload

Form = Literal["scalar", "diagonal", "matrix"]
Rows = Inexact[np.ndarray, "snapshots m"]

# Of the largest. The fine scales of a run that the basis all but holds are mostly noise.
_LEAST_SIZE = 0.1


class FineScaleRun(NamedTuple):
    """A run in coordinates: V⁺(u − u_ref), F⁺R(ũ) and F⁺(u − ũ) at each time."""

    full: Solution
    coarse: Inexact[np.ndarray, "snapshots k"]
    rates: Rows
    scales: Rows

    @classmethod
    def each(cls, rom: APG, runs: list[Solution]) -> list["FineScaleRun"]:
        basis, fine, found = HostBasis(rom.basis), HostBasis(rom.tau.basis), []
        for number, run in enumerate(runs):
            coarse = basis.encode(run.ys)
            coarse = coarse.astype(np.result_type(basis.dtype, fine.dtype))
            rates = fine_rates(rom, run, coarse)
            if not np.isfinite(rates).all():
                raise ValueError(
                    f"The right-hand side is NaN or inf on trajectory {number}, at a snapshot's "
                    "projection on the basis. Check the data's args, or take a larger rank."
                )
            scales = fine.encode(run.ys) - fine.duals @ basis.center
            found.append(cls(run, coarse, rates.astype(scales.dtype), scales))
        return found


def fine_rates(rom: APG, run: Solution, path: Inexact[np.ndarray, "snapshots k"]) -> Rows:
    """F⁺R along a path, at the times and `args` of a run. T plays no part, nor in the program."""
    without_matrix = with_fields(rom, tau=with_fields(rom.tau, matrix=None))
    return np.asarray(_fine_rates(without_matrix, run.ts, path, as_args(run.args)))


@functools.partial(tuned_jit, workload=lambda rom, *_: Workload(rom.entries, rarely_run=True))
def _fine_rates(rom: APG, ts: Array, path: Array, args: Args) -> Array:
    mesh = rom.bind(args).mesh

    def at(point: tuple[Array, Array]) -> Array:
        t, a = point
        return mesh.project_fine(mesh.rate(t, mesh.decode(a), args), rom.tau.basis)

    return jax.lax.map(at, (ts, path))


def regress(
    runs: Sequence[FineScaleRun], form: Form, ridge: float = 0.0
) -> Inexact[np.ndarray, "*m"]:
    """The T of this form for which T F⁺R(ũ) is nearest to F⁺(u − ũ) over the snapshots.

    Each run's misfit is relative to its own fine scales, or the roughest run would decide alone. A
    matrix has a ridge, for rates that are scaled to a norm of 1.
    """
    sizes = np.array([np.sqrt(np.mean(abs(x.scales) ** 2)) for x in runs])
    sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max() or 1)
    rates = np.vstack([x.rates / size for x, size in zip(runs, sizes, strict=True)])
    scales = np.vstack([x.scales / size for x, size in zip(runs, sizes, strict=True)])
    products, squares = np.sum(rates.conj() * scales, axis=0), np.sum(abs(rates) ** 2, axis=0)
    if form == "scalar":
        return np.asarray(products.sum().real / (squares.sum() or 1))
    squares = np.where(squares > 0, squares, 1)
    if form == "diagonal":
        return products / squares
    scaled = rates / np.sqrt(squares)
    gram = scaled.conj().T @ scaled + ridge * np.eye(len(squares))
    return np.linalg.solve(gram, scaled.conj().T @ scales).T / np.sqrt(squares)
