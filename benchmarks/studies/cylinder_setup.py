"""The paper's cylinder case: its bases, its five models, and how one run is judged."""

import functools
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxrom
from benchmarks.studies import cylinder_data
from jaxrom.core.trees import index_leaves
from jaxrom.runtime.timing import timed

# The paper's ranks, each with its τ from the spectral rule.
TAUS = {11: 1.0, 42: 0.3, 86: 0.1}
DT = 0.5
EXPLICIT, IMPLICIT = jaxrom.SSPRK3(), jaxrom.CrankNicolson(solver="krylov", rtol=1e-6)
MODELS = {
    "Galerkin, explicit": (jaxrom.Galerkin, EXPLICIT),
    "Galerkin, implicit": (jaxrom.Galerkin, IMPLICIT),
    "APG, explicit": (jaxrom.APG, EXPLICIT),
    "APG, implicit": (jaxrom.APG, IMPLICIT),
    "LSPG": (jaxrom.LSPG, IMPLICIT),
}

problem = functools.cache(jaxrom.problems.cylinder)
training_runs = functools.cache(cylinder_data.training_runs)


@functools.cache
def reference(preset: str) -> jaxrom.Solution:
    """Re = 100 over t ∈ [0, 200]. Its first half is training data."""
    return cylinder_data.trajectory(preset, 100.0)


@functools.cache
def basis(preset: str, rank: int) -> jaxrom.Basis:
    """One POD of all 600 snapshots, neither centred nor weighted."""
    return jaxrom.pod(training_runs(preset), rank=rank)


def model(kind: type, preset: str, rank: int, tau: float | None = None) -> Any:
    memory = [TAUS[rank] if tau is None else tau] if kind is jaxrom.APG else []
    return kind(problem(preset).rhs, basis(preset, rank), *memory)


def run(rom: Any, scheme: Any, dt: float, full: jaxrom.Solution) -> dict[str, Any]:
    """The reduced solution from the full one's start, with its fluctuation error and its times."""
    a0 = rom.basis.encode(index_leaves(full.ys, 0))
    reduced, timing = timed(
        lambda: jaxrom.solve(rom, a0, full.ts, dt=dt, scheme=scheme, args=full.args, throw=False)
    )
    error = float(jaxrom.analysis.fluctuation_error(rom.basis, reduced, full))
    print(
        f"{type(rom).__name__}, K = {rom.basis.rank}, Δt = {dt}: {error:.3g}, {timing}", flush=True
    )
    return {"solution": reduced, "error": error, "seconds": timing.run, "compile": timing.compile}


def lift(preset: str, solution: jaxrom.Solution, basis: jaxrom.Basis | None = None) -> np.ndarray:
    """C_L along a full solution, or along a reduced one on `basis`."""
    output = _lift_of(preset, None if basis is None else basis.rank)
    return np.asarray(output(solution.ts, solution.ys, solution.args))


@functools.cache
def _lift_of(preset: str, rank: int | None) -> Any:
    output = problem(preset).outputs["lift"]
    if rank is not None:
        output = jaxrom.hyper.restrict_output(output, basis(preset, rank), reference(preset))
    return jax.jit(lambda ts, ys, args: jax.lax.map(lambda ty: output(*ty, args), (ts, ys)))


def amplitude_and_strouhal(ts: np.ndarray, lift: np.ndarray) -> tuple[float, float]:
    """Half the lift's range, and its frequency from its crossings of the middle of that range."""
    centred = lift - (lift.max() + lift.min()) / 2
    i = np.flatnonzero(centred[:-1] * centred[1:] < 0)
    crossings = ts[i] - centred[i] * (ts[i + 1] - ts[i]) / (centred[i + 1] - centred[i])
    # Crossings two apart are a whole period apart, even if the wave is lopsided.
    period = np.mean(crossings[2:] - crossings[:-2]) if len(crossings) > 2 else np.nan
    return np.ptp(lift) / 2, 2 / 0.2 / period


def log_axes(ax: Axes, x: str | None = None) -> None:
    ax.set(yscale="log", ylabel="fluctuation error")
    if x is not None:
        ax.set(xscale="log", xlabel=x)
