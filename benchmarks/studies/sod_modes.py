"""Sod: the training error against the number of modes, with APG's τ tuned for each."""

import equinox as eqx
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

RANKS = range(60, 181, 15)
EXPLICIT, IMPLICIT = jaxrom.SSPRK3(), jaxrom.ImplicitEuler()
ROWS = {
    "Galerkin, SSP-RK3": ("Galerkin", EXPLICIT, 1),
    "Galerkin, implicit": ("Galerkin", IMPLICIT, 1),
    "APG, SSP-RK3": ("APG", EXPLICIT, 1),
    "APG, implicit": ("APG", IMPLICIT, 1),
    "APG, implicit, 2Δt": ("APG", IMPLICIT, 2),
    "LSPG, implicit": ("LSPG", IMPLICIT, 1),
    "LSPG, implicit, 2Δt": ("LSPG", IMPLICIT, 2),
}


def padded_basis(rank: int) -> jaxrom.Basis:
    """The largest basis with its later modes zeroed, so that all ranks share one compilation."""
    basis = sod.basis(RANKS[-1])
    kept = np.arange(basis.ranks[0])[:, None] < rank // 3
    return eqx.tree_at(
        lambda basis: [block.modes for block in basis.blocks], basis, replace_fn=lambda v: kept * v
    )


def tuned_tau(basis: jaxrom.Basis) -> float:
    """`tune` with SSP-RK3, from the spectral rule lowered until it runs.

    The steps down are small because at K = 120 only a narrow range of τ runs at all.
    """
    rhs, data = sod.PROBLEM.rhs, sod.full(10)
    for tau in jaxrom.estimate_tau(rhs, basis, data) * 0.95 ** np.arange(40):
        if np.isfinite(sod.error(start := jaxrom.APG(rhs, basis, tau), EXPLICIT)):
            return float(jaxrom.tune(start, data, dt=sod.DT, steps=6, progress=False).rom.tau)
    return sod.DT  # None runs with SSP-RK3; the implicit rows take the cruder rule.


def measure() -> Results:
    rhs = sod.PROBLEM.rhs
    results: Results = {name: [] for name in ("τ", *ROWS)}
    for rank in RANKS:
        basis = padded_basis(rank)
        tau = tuned_tau(basis)
        models = {
            "Galerkin": jaxrom.Galerkin(rhs, basis),
            "APG": jaxrom.APG(rhs, basis, tau),
            "LSPG": jaxrom.LSPG(rhs, basis),
        }
        results["τ"].append(tau)
        for name, (method, scheme, every) in ROWS.items():
            results[name].append(float(sod.error(models[method], scheme, every)))
        print(f"K = {rank}:", *(f"{values[-1]:.4g}" for values in results.values()), flush=True)
    return results


def show(results: Results, figure: Figure) -> None:
    rows = [[name, *values] for name, values in results.items()]
    print_table("Sod, training error; nan is a failed run", ["K", *map(str, RANKS)], rows)
    ax = figure.subplots()
    plot.error_sweep({name: (RANKS, results[name]) for name in ROWS}, over="K", ax=ax)
    ax.set(ylabel="training error", xticks=RANKS)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


if __name__ == "__main__":
    run_study("sod-modes", measure, show)
