"""Sod's full and reduced models against NumPy and SciPy, and where the time goes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxrom
from benchmarks.speed import sod_baselines as baseline
from benchmarks.studies import sod_setup as sod
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race

EVERY = 20
# The baseline's differenced Jacobian cannot meet jaxrom's default of 1e-8, so both sides use this.
LSPG_RTOL = 1e-6


class ProductsOnly(eqx.Module):
    """Galerkin with a right-hand side that costs nothing: the floor that memory traffic sets."""

    basis: jaxrom.Basis

    def __call__(self, t: jax.Array, a: jax.Array, args: None) -> jax.Array:
        return -self.basis.project(self.basis.decode(a))


def measure() -> list[Target]:
    full, basis, rhs = sod.full(EVERY), sod.basis(), sod.PROBLEM.rhs
    jax.clear_caches()  # So that the full model's compile time is measured too.
    y0, a0 = np.asarray(full.ys[0]), np.asarray(basis.encode(full.ys[0]))
    reduced = baseline.Reduced([np.array(block.modes) for block in basis.blocks])

    times = np.asarray(full.ts)

    def ours(model: Any, start: np.ndarray, dt: float = sod.DT, scheme: Any = None) -> Callable:
        return lambda: jaxrom.solve(model, start, full.ts, dt=dt, scheme=scheme).ys

    @eqx.filter_jit
    def in_own_jit(model: Any, start: np.ndarray) -> jax.Array:
        return jaxrom.solve(model, start, times, dt=sod.DT).ys

    def theirs(rate: Callable, start: np.ndarray) -> Callable:
        return lambda: baseline.ssprk3(rate, start, sod.DT, 2000, EVERY)

    def error(ys: np.ndarray) -> float:
        if ys.ndim == 3:
            return np.abs(ys - full.ys).max()
        return jaxrom.analysis.integrated_error(basis, jaxrom.Solution(full.ts, ys), full)

    results = race(
        {
            "FOM": ours(rhs, y0),
            "FOM baseline": theirs(baseline.rhs, y0),
            "Galerkin": ours(jaxrom.Galerkin(rhs, basis), a0),
            "Galerkin baseline": theirs(reduced.galerkin, a0),
            "APG": ours(jaxrom.APG(rhs, basis, sod.TAU), a0),
            "APG baseline": theirs(functools.partial(reduced.apg, tau=sod.TAU), a0),
            "APG in jit": functools.partial(in_own_jit, jaxrom.APG(rhs, basis, sod.TAU), a0),
            "products": ours(ProductsOnly(basis), a0),
        },
        rounds=7,
    )
    implicit = jaxrom.ImplicitEuler(rtol=LSPG_RTOL)
    results |= race(
        {
            "LSPG": ours(jaxrom.LSPG(rhs, basis), a0, 1e-3, implicit),
            "LSPG baseline": lambda: reduced.lspg(a0, 1e-3, 1000, EVERY // 2, LSPG_RTOL),
        },
        rounds=2,
    )

    names = "FOM", "Galerkin", "APG", "LSPG"
    rows = [[x, error(results[x].value), error(results[f"{x} baseline"].value)] for x in names]
    print_table("Sod, K = 150", ["Work", "Error", "Baseline's error"], rows)
    seconds = {name: result.seconds for name, result in results.items()}
    traffic = 2 * 6000 * sum(block.modes.nbytes for block in basis.blocks)
    print(f"The products with the basis run at {traffic / seconds['products'] / 1e9:.0f} GB/s.")

    def over_numpy(name: str, goal: float) -> Target:
        return Target.speedup(
            f"Sod {name} over NumPy", seconds[f"{name} baseline"], results[name], goal
        )

    def over_its_parts(name: str, products: int, rates: int) -> Target:
        """A tangent counts as two rates."""
        parts = products * seconds["products"] + rates * seconds["FOM"]
        note = f"{seconds[f'{name} baseline'] / seconds[name]:.1f}× NumPy; "
        note += f"{seconds[name]:.3g} s, compile {results[name].compile_seconds:.1f} s"
        return Target(
            f"Sod {name} over its products and rates", seconds[name] / parts, 1.15, note, True
        )

    in_jit = seconds["APG in jit"]
    return [
        over_numpy("FOM", 8),
        over_its_parts("Galerkin", products=1, rates=1),
        over_its_parts("APG", products=2, rates=3),
        Target(
            "Sod APG in a user's jit over bare",
            in_jit / seconds["APG"],
            1.3,
            f"{in_jit:.3g} s",
            True,
        ),
        over_numpy("LSPG", 10),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
