"""Cylinder, Re = 100: reconstruction and memory length, for each inner product and entropy fix.

Each error is in the norm of its own inner product.
"""

import argparse
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.studies import cylinder_data
from benchmarks.studies import cylinder_setup as case
from benchmarks.timing import parse_arguments, print_table
from jaxrom.basis.basis import Block
from jaxrom.basis.weights import to_host, weigh
from jaxrom.core.trees import with_fields
from jaxrom.hyper.host_basis import HostBasis
from jaxrom.problems.wake.equations import EntropyFix
from jaxrom.problems.wake.presets import PRESETS, InnerProduct

# The paper's ranks hold these parts of Σσ.
ENERGIES, RANKS = (0.99, 0.999, 0.9999), (11, 42)
TAUS = (0.01, 0.1, 0.3, 0.5, 1.0)


def study(
    preset: str, product: InnerProduct, fix: EntropyFix, ranks: list[int], steps: list[float]
) -> None:
    problem = jaxrom.problems.cylinder(preset, inner_product=product, entropy_fix=fix)
    runs = cylinder_data.training_runs(preset, fix)
    full = cylinder_data.trajectory(preset, 100.0, fix=fix)
    largest = jaxrom.pod(runs, rank=max(ranks), weights=problem.weights)
    held = np.cumsum(largest.singular_values) / np.sum(largest.singular_values)
    needed = [int(np.searchsorted(held, energy)) + 1 for energy in ENERGIES]

    host, weights = HostBasis(largest), to_host(largest.blocks[0].weights)
    states = host.flatten(full.ys)
    exact, changes = states @ host.duals.T, states - states.mean(axis=0)
    total, fluctuation = (np.vdot(x, weigh(weights, x)) for x in (states, changes))

    def error(rom: Any, scheme: Any = case.EXPLICIT, dt: float = case.DT) -> float:
        """By Pythagoras, since a sparse inner product of whole states is slow in JAX."""
        target = exact[:, : rom.basis.rank]
        run = jaxrom.solve(
            rom, target[0], full.ts, dt=dt, scheme=scheme, args=full.args, throw=False
        )
        squared = np.sum((np.asarray(run.ys) - target) ** 2) + total - np.sum(target**2)
        return float(np.sqrt(squared / fluctuation))

    print(f"{product}, entropy fix {fix}: K = {needed} for {ENERGIES} of Σσ")
    for rank in ranks:
        basis = largest.truncate(rank)
        # Galerkin and APG need M only in V⁺, so it is multiplied out once.
        block = Block(basis.blocks[0].modes, duals=jnp.asarray(host.duals[:rank]))
        plain = with_fields(basis, blocks=(block,))
        galerkin, *apg = (error(jaxrom.APG(problem.rhs, plain, tau)) for tau in (0.0, *TAUS))
        lspg = [error(jaxrom.LSPG(problem.rhs, basis), case.IMPLICIT, dt) for dt in steps]
        names = [*(f"APG, τ = {tau}" for tau in TAUS), *(f"LSPG, Δt = {dt}" for dt in steps)]
        headers = ["Galerkin", *names]
        print_table(f"K = {rank}", headers, [[galerkin, *apg, *lspg]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=PRESETS, nargs="?", default="small")
    products, fixes = get_args(InnerProduct), get_args(EntropyFix)
    parser.add_argument("--inner-product", choices=products, nargs="+", default=products)
    parser.add_argument("--entropy-fix", choices=fixes, nargs="+", default=("none", "pydg"))
    parser.add_argument("--ranks", type=int, nargs="+", default=RANKS)
    parser.add_argument("--lspg", type=float, nargs="+", default=[], help="its steps; it is slow")
    options = parse_arguments(parser)
    for fix in options.entropy_fix:
        for product in options.inner_product:
            study(options.preset, product, fix, options.ranks, options.lspg)


if __name__ == "__main__":
    main()
