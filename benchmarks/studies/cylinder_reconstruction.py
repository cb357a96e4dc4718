"""Cylinder, Re = 100: lift and error against time, K and wall time, with no hyper-reduction."""

import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import cylinder_setup as case
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

SHOWN = ("Galerkin, explicit", "APG, explicit", "LSPG")


def measure(preset: str) -> Results:
    full = case.reference(preset)
    results: Results = {"ts": full.ts, "full": case.lift(preset, full), "lift": {}, "history": {}}
    results["rows"] = []
    for rank in case.TAUS:
        for name, (kind, scheme) in case.MODELS.items():
            largest = 42 if kind is jaxrom.LSPG else 11
            if preset == "paper" and scheme is case.IMPLICIT and rank > largest:
                continue  # Each would take many minutes.
            rom = case.model(kind, preset, rank)
            run = case.run(rom, scheme, case.DT, full)
            results["rows"].append([name, rank, run["error"], run["seconds"], run["compile"]])
            if rank == 11 and name in SHOWN:
                history = jaxrom.analysis.error_history(rom.basis, run["solution"], full)
                results["history"][name] = full.ts, history
                results["lift"][name] = case.lift(preset, run["solution"], rom.basis)
    return results


def show(results: Results, figure: Figure) -> None:
    rows = results["rows"]
    print_table("Cylinder, Re = 100", ["Model", "K", "Error", "Seconds", "Compile s"], rows)
    figure.set_figheight(6.4)
    lifts, histories, by_rank, by_time = figure.subplots(2, 2).flat
    plot.profiles(results["ts"], results["lift"], reference=results["full"], ax=lifts)
    lifts.set(xlabel="t", ylabel="lift coefficient", title="K = 11")
    plot.error_histories(results["history"], ax=histories).set(
        ylabel="‖a − encode(u)‖", title="K = 11"
    )
    table = {name: np.array([row[1:] for row in rows if row[0] == name]).T for name in case.MODELS}
    case.log_axes(plot.error_sweep({n: c[:2] for n, c in table.items()}, over="K", ax=by_rank))
    plot.error_sweep({name: (c[2], c[1]) for name, c in table.items()}, ax=by_time)
    case.log_axes(by_time, "wall time, s")


if __name__ == "__main__":
    run_study("cylinder-reconstruction", measure, show, presets=("small", "paper"))
