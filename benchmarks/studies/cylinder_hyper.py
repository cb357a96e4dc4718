"""Cylinder, Re = 100: hyper-reduced models' error against wall time."""

import dataclasses
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import cylinder_setup as case
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

# K, with the paper's r and its step for SSP-RK3.
SIZES = ((11, 103, 4.0), (42, 103, 2.0), (86, 268, 1.0))
# On a sample, forming the Jacobian is cheap.
DENSE = jaxrom.CrankNicolson(solver="dense", rtol=case.IMPLICIT.rtol)
METHODS = {
    "gappy Galerkin": (jaxrom.Galerkin, "gappy"),
    "gappy APG": (jaxrom.APG, "gappy"),
    "collocated LSPG": (jaxrom.LSPG, "collocation"),
    "GNAT": (jaxrom.LSPG, "gnat"),
}


def stable_run(fast: Any, scheme: Any, dt: float, full: jaxrom.Solution) -> dict[str, Any]:
    """The paper's step and τ, or the first of these fractions of them that stays near the data."""
    for step, memory in ((1, 1), (2, 1), (1, 3), (2, 3), (2, 10), (4, 10)):
        tau = float(getattr(fast, "tau", 0)) / memory
        rom = dataclasses.replace(fast, tau=tau) if tau else fast
        if (run := case.run(rom, scheme, dt / step, full))["error"] < 1:
            break
    return run | {"dt": dt / step, "tau": tau}


def measure(preset: str) -> Results:
    full, runs, rows = case.reference(preset), case.training_runs(preset), []
    for rank, modes, paper_dt in SIZES:
        for name, (kind, method) in METHODS.items():
            if preset == "paper" and rank > {"collocation": 42, "gnat": 11}.get(method, rank):
                continue  # Each would take many minutes.
            scheme = DENSE if kind is jaxrom.LSPG else case.EXPLICIT
            rom, started = case.model(kind, preset, rank), time.perf_counter()
            options = {"cells": case.problem(preset).cells, "dt": paper_dt, "scheme": case.IMPLICIT}
            fast = jaxrom.hyperreduce(rom, runs, method=method, rank=modes, **options)
            offline = time.perf_counter() - started
            run = stable_run(fast, scheme, paper_dt, full)
            speedup = float(full.stats["best_run_seconds"]) / run["seconds"]
            cells = fast.sample.rows.size // 36
            figures = [run[key] for key in ("dt", "error", "seconds")]
            rows.append([name, rank, cells, *figures, speedup, offline, run["tau"]])
    return {"rows": rows}


def show(results: Results, figure: Figure) -> None:
    rows = results["rows"]
    headers = ["Model", "K", "Cells", "Δt", "Error", "Seconds", "Speed-up", "Offline s", "τ"]
    print_table("Cylinder, Re = 100, hyper-reduced", headers, rows)
    table = {name: np.array([row[1:] for row in rows if row[0] == name]).T for name in METHODS}
    ax = plot.error_sweep({name: (c[4], c[3]) for name, c in table.items()}, ax=figure.subplots())
    for _, rank, _, _, error, seconds, *_ in rows:
        ax.annotate(rank, (seconds, error), xytext=(3, 3), textcoords="offset points", size="small")
    case.log_axes(ax, "wall time, s; each point is marked with its K")


if __name__ == "__main__":
    run_study("cylinder-hyper", measure, show, presets=("small", "paper"))
