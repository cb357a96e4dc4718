"""The operation counts beside measured times, as ratios to Galerkin, on Sod with N = 999.

Each kernel is the step or single iteration that is counted, with none of a solver's safeguards.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table, race
from jaxrom import plot
from jaxrom.core.tangents import dense_jacobian
from jaxrom.runtime.compile import tuned_jit

PROBLEM = jaxrom.problems.sod(333)
SIZE, DT, RANKS = PROBLEM.y0.size, PROBLEM.dt, (10, 40, 100)


def euler(rom: Any, a: jax.Array) -> jax.Array:
    return DT * rom(0.0, a)


def newton(rom: Any, a: jax.Array) -> jax.Array:
    r, tangent = jax.linearize(lambda a: a - DT * rom(0.0, a), a)
    return jnp.linalg.solve(dense_jacobian(tangent, a), -r)


def newton_gmres(rom: Any, a: jax.Array) -> jax.Array:
    r, tangent = jax.linearize(lambda a: a - DT * rom(0.0, a), a)
    return jax.scipy.sparse.linalg.gmres(tangent, -r, tol=0, restart=a.size // 5, maxiter=1)[0]


def gauss_newton(rom: Any, a: jax.Array) -> jax.Array:
    def residual(a: jax.Array) -> jax.Array:
        state, rate = rom.lift_and_rate(0.0, a, None)
        return (state - PROBLEM.y0 - DT * rate).ravel()

    r, tangent = jax.linearize(residual, a)
    jacobian = dense_jacobian(tangent, a)
    return jnp.linalg.solve(jacobian.T @ jacobian, -jacobian.T @ r)


KERNELS = {
    "Euler": euler,
    "Newton": newton,
    "Newton-GMRES": newton_gmres,
    "Gauss-Newton": gauss_newton,
}


@tuned_jit
def repeat(kernel: Callable[..., jax.Array], rom: Any, count: int) -> jax.Array:
    """Each pass moves the state a little, so that the compiler can skip none."""
    start = jnp.zeros(rom.basis.rank)
    return jax.lax.fori_loop(0, count, lambda _, a: a + 1e-6 * kernel(rom, a), start)


def seconds(rank: int) -> dict[str, float]:
    modes = np.random.default_rng(0).standard_normal((rank, *PROBLEM.y0.shape))
    basis = jaxrom.pod(modes, rank=rank)
    basis = eqx.tree_at(lambda b: b.center, basis, PROBLEM.y0, is_leaf=lambda x: x is None)
    models = {
        "Galerkin": jaxrom.Galerkin(PROBLEM.rhs, basis),
        "APG": jaxrom.APG(PROBLEM.rhs, basis, DT),
        "LSPG": jaxrom.LSPG(PROBLEM.rhs, basis),
    }
    counts, work = {}, {}
    for name in jaxrom.analysis.operation_counts(SIZE, rank, 1):
        method, kernel = name.split(", ")
        counts[name] = 1000 if kernel == "Euler" else 1000 // rank
        work[name] = functools.partial(repeat, KERNELS[kernel], models[method], counts[name])
    results = race(work)
    if not all(np.isfinite(result.value).all() for result in results.values()):
        raise RuntimeError("A kernel gave NaN, so its time means nothing.")
    return {name: result.seconds / counts[name] for name, result in results.items()}


def measure() -> Results:
    flops = jax.jit(PROBLEM.rhs).lower(0.0, PROBLEM.y0, None).cost_analysis()["flops"]
    times = [seconds(rank) for rank in RANKS]
    return {"ω": flops / SIZE, "seconds": {name: [row[name] for row in times] for name in times[0]}}


def show(results: Results, figure: Figure) -> None:
    ranks, omega, times = np.array(RANKS), results["ω"], results["seconds"]
    counts, rows = jaxrom.analysis.operation_counts(SIZE, ranks, omega, ranks // 5), []
    paper, ours = figure.subplots(1, 2, sharey=True)
    plot.operation_counts(1000, np.arange(5, 101), 50, ax=paper).set_title(
        "counted: N = 1000, ω = 50"
    )
    for name in (name for name in counts if not name.startswith("Galerkin")):
        base = "Galerkin, Euler" if name.endswith("Euler") else "Galerkin, Newton"
        counted, timed = counts[name] / counts[base], np.divide(times[name], times[base])
        rows.append([name, *(f"{c:.2f}, {t:.2f}" for c, t in zip(counted, timed, strict=True))])
        if base.endswith("Newton"):
            colour = {"APG, Newton": "C0", "LSPG, Gauss-Newton": "C1"}.get(name, "C4")
            ours.plot(ranks, counted, "-", ranks, timed, "o:", color=colour, lw=1)
    ours.set(title=f"Sod, ω = {omega:.0f}: counted (—) and timed (●)", xlabel="K", ylim=(0, None))
    ours.grid(alpha=0.3)
    headers = ["Counted, timed", *(f"K = {rank}" for rank in RANKS)]
    print_table(f"Cost over Galerkin's: N = {SIZE}, ω = {omega:.0f}, η = K/5", headers, rows)


if __name__ == "__main__":
    run_study("operation-counts", measure, show)
