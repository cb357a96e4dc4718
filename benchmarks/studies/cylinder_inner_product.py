"""Cylinder, Re = 100: reconstruction and memory length, for each inner product and entropy fix.

Each error is in the norm of its own inner product.
"""

import argparse
from typing import Any, get_args

import numpy as np

import jaxrom
from benchmarks.studies import cylinder_data
from benchmarks.studies import cylinder_setup as case
from benchmarks.timing import parse_arguments, print_table
from jaxrom.problems.wake.equations import EntropyFix
from jaxrom.problems.wake.presets import PRESETS, InnerProduct

# The paper's ranks hold these parts of Σσ.
ENERGIES, RANKS = (0.99, 0.999, 0.9999), (11, 42)
TAUS, STEPS = (0.01, 0.1, 0.3, 0.5, 1.0), (0.5, 1.0, 2.0)


def study(preset: str, product: InnerProduct, fix: EntropyFix) -> None:
    problem = jaxrom.problems.cylinder(preset, inner_product=product, entropy_fix=fix)
    runs = cylinder_data.training_runs(preset, fix)
    full = cylinder_data.trajectory(preset, 100.0, fix=fix)
    largest = jaxrom.pod(runs, rank=max(RANKS), weights=problem.weights)
    held = np.cumsum(largest.singular_values) / np.sum(largest.singular_values)
    ranks = [int(np.searchsorted(held, energy)) + 1 for energy in ENERGIES]

    def error(rom: Any, scheme: Any = case.EXPLICIT, dt: float = case.DT) -> float:
        a0 = rom.basis.encode(full.ys[0])
        run = jaxrom.solve(rom, a0, full.ts, dt=dt, scheme=scheme, args=full.args, throw=False)
        return float(jaxrom.analysis.fluctuation_error(rom.basis, run, full))

    print(f"{product}, entropy fix {fix}: K = {ranks} for {ENERGIES} of Σσ")
    for rank in RANKS:
        basis = largest.truncate(rank)
        rule = jaxrom.estimate_tau(problem.rhs, basis, full)
        galerkin = error(jaxrom.Galerkin(problem.rhs, basis))
        apg = [error(jaxrom.APG(problem.rhs, basis, tau)) for tau in TAUS]
        steps = STEPS if rank == RANKS[0] else (case.DT,)  # LSPG takes most of the time.
        lspg = [error(jaxrom.LSPG(problem.rhs, basis), case.IMPLICIT, dt) for dt in steps]
        names = [*(f"APG, τ = {tau}" for tau in TAUS), *(f"LSPG, Δt = {dt}" for dt in steps)]
        headers = ["The rule's τ", "Galerkin", *names]
        print_table(f"K = {rank}", headers, [[rule, galerkin, *apg, *lspg]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=PRESETS, nargs="?", default="small")
    products, fixes = get_args(InnerProduct), get_args(EntropyFix)
    parser.add_argument("--inner-product", choices=products, nargs="+", default=products)
    parser.add_argument("--entropy-fix", choices=fixes, nargs="+", default=("none", "pydg"))
    options = parse_arguments(parser)
    for fix in options.entropy_fix:
        for product in options.inner_product:
            study(options.preset, product, fix)


if __name__ == "__main__":
    main()
