"""Sod: the τ that `tune` finds on the training run, against the reduced Jacobian's 1/ρ."""

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

RANKS = (30, 60, 90, 150, 180, 240)


def measure() -> Results:
    rhs, data = sod.PROBLEM.rhs, sod.full(10)
    results: Results = {"1/ρ": [], "Best τ": [], "Training error": []}
    for rank in RANKS:
        basis = sod.basis(rank)
        time_scale = jaxrom.estimate_tau(rhs, basis, data, constant=1)
        # An implicit scheme, so that no limit on the step stands between τ and its best value.
        scheme, start = jaxrom.ImplicitEuler(), jaxrom.APG(rhs, basis, 0.2 * time_scale)
        rom = jaxrom.tune(start, data, dt=2 * sod.DT, scheme=scheme, steps=6, progress=False).rom
        row = time_scale, float(rom.tau), float(sod.error(rom, scheme, 2))
        for values, value in zip(results.values(), row, strict=True):
            values.append(value)
        print(f"K = {rank}:", *(f"{value:.4g}" for value in row), flush=True)
    return results


def show(results: Results, figure: Figure) -> None:
    scales, taus, errors = map(np.array, results.values())
    rows = [list(row) for row in zip(RANKS, scales, taus, taus / scales, errors, strict=True)]
    print_table("Sod, APG", ["K", "1/ρ", "Best τ", "τρ", "Training error"], rows)
    fit = scipy.stats.linregress(scales, taus)
    print(f"τ = {fit.slope:.3g}/ρ {fit.intercept:+.3g}, with R² = {fit.rvalue**2:.3f}")
    ax, ends = figure.subplots(), np.array([0, scales.max()])
    ax.plot(ends, 0.2 * ends, "k:", label="the spectral rule, 0.2/ρ")
    ax.plot(ends, fit.intercept + fit.slope * ends, "--", color="0.5", lw=1, label="best line")
    plot.error_sweep({"tuned": (scales, taus)}, over="1/ρ(V⁺JV)", ax=ax)
    ax.set(ylabel="best τ", ylim=(0, None))
    for rank, *point in zip(RANKS, scales, taus, strict=True):
        ax.annotate(str(rank), point, xytext=(2, -11), textcoords="offset points", size="small")


if __name__ == "__main__":
    run_study("sod-best-tau", measure, show)
