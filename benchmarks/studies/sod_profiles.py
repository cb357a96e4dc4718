"""Sod, K = 150: density profiles, the training error against time, and the POD spectrum."""

import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

TIMES = (0.25, 1.0)


def measure() -> Results:
    rhs, basis, full = sod.PROBLEM.rhs, sod.basis(), sod.full()
    shown = np.rint(np.array(TIMES) / sod.DT).astype(int)
    models = {
        "Galerkin": jaxrom.Galerkin(rhs, basis),
        "APG": jaxrom.APG(rhs, basis, sod.TAU),
        "LSPG": jaxrom.LSPG(rhs, basis),
    }
    results: Results = {"full": full.ys[shown, 0], "density": {}, "errors": {}}
    for name, rom in models.items():
        a0 = basis.encode(sod.PROBLEM.y0)
        run = jaxrom.solve(rom, a0, full.ts, dt=sod.DT, scheme=jaxrom.ImplicitEuler())
        results["density"][name] = basis.decode(run.ys[shown])[:, 0]
        results["errors"][name] = full.ts, jaxrom.analysis.error_history(basis, run, full)
    return results


def show(results: Results, figure: Figure) -> None:
    densities = {"full model": results["full"], **results["density"]}
    rows = [[name, *abs(np.diff(values)).sum(axis=1)] for name, values in densities.items()]
    print_table("Sod, total variation of the density", ["", *(f"t = {t}" for t in TIMES)], rows)
    figure.set_figheight(6.4)
    *profiles, errors, spectrum = figure.subplots(2, 2).flat
    x = (np.arange(len(results["full"][0])) + 0.5) / len(results["full"][0])
    for index, ax in enumerate(profiles):
        curves = {name: values[index] for name, values in results["density"].items()}
        plot.profiles(x, curves, reference=results["full"][index], ax=ax)
        ax.set(title=f"t = {TIMES[index]:g}", ylabel="density")
    plot.error_histories(results["errors"], ax=errors).set_ylabel("‖a − encode(u)‖")
    plot.spectrum(sod.basis(), labels=("density", "momentum", "energy"), ax=spectrum)
    spectrum.set(xlim=(0, 300), ylim=(1e-5, 2))


if __name__ == "__main__":
    run_study("sod-profiles", measure, show)
