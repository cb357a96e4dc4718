"""Sod, K = 150: APG's training error against τ, and LSPG's against Δt."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

TAUS = 1e-4 * np.array([0.25, 1, 2, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8.5, 10, 15])
STEPS = 1e-4 * np.array([0.25, 0.5, 1, 1.25, 2.5, 5, 10, 20])
APG_ROWS = {
    "APG, SSP-RK3, Δt = 5e-4": (jaxrom.SSPRK3(), 1),
    "APG, implicit, Δt = 5e-4": (jaxrom.ImplicitEuler(), 1),
    "APG, implicit, Δt = 1e-3": (jaxrom.ImplicitEuler(), 2),
}


def apg_errors(scheme: object, every: int) -> jax.Array:
    rhs, basis = sod.PROBLEM.rhs, sod.basis()
    sod.full(every)  # Cached now, and so not under vmap.
    return jax.vmap(lambda tau: sod.error(jaxrom.APG(rhs, basis, tau), scheme, every))(TAUS)


def lspg_error(dt: float) -> jax.Array:
    """One at a time: in a batch, every member would take as many steps as the finest."""
    rom, data = jaxrom.LSPG(sod.PROBLEM.rhs, sod.basis()), sod.full(max(round(dt / sod.DT), 1))
    a0 = rom.basis.encode(sod.PROBLEM.y0)
    run = jaxrom.solve(rom, a0, data.ts, dt=dt, scheme=jaxrom.ImplicitEuler(), throw=False)
    return jaxrom.analysis.integrated_error(rom.basis, run, data)


def measure() -> Results:
    results: Results = {}
    for name, settings in APG_ROWS.items():
        results[name] = TAUS, apg_errors(*settings)
        print(name, results[name][1], flush=True)
    return results | {"LSPG, implicit": (STEPS, [lspg_error(dt) for dt in STEPS])}


def show(results: Results, figure: Figure) -> None:
    rows = [[name, x[np.nanargmin(y)], np.nanmin(y)] for name, (x, y) in results.items()]
    print_table("Sod, K = 150", ["Model", "Best τ or Δt", "Training error"], rows)
    ax = plot.error_sweep(results, over="τ for APG, Δt for LSPG", ax=figure.subplots())
    ax.set(xscale="log", ylabel="training error")


if __name__ == "__main__":
    run_study("sod-time-scale", measure, show)
