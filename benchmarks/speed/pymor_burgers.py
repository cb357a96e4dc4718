"""Hyper-reduced Burgers beside pyMOR's DEIM model, at a parameter not trained on.

It needs pyMOR: pip install -e ".[benchmarks]"
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.timing import Target, parse_arguments, print_targets, race

CELLS, STEPS, END, RANK, ROWS, BATCH = 1000, 1200, 0.3, 40, 120, 256
TRAINING, TEST = np.linspace(1, 2, 4), 1.5
TS = np.linspace(0, END, STEPS + 1)
# The model that may use any means is trained. It takes the first of these ranks, rows and
# multiples of the step at which it errs no more than pyMOR's at other parameters than the test's.
LEAN_SIZES = (40, 56, 12), (42, 64, 12), (42, 64, 10), (46, 72, 10), (50, 80, 8), (56, 96, 6)
VALIDATION = 1.17, 1.83
# Multiples of what `04a2964` reaches on the processor that docs/benchmarks.md names.
GOALS = {"one": 1.3 * 29.7, "batch": 2 * 51.5, "trained": 1.5 * 82.9}


class Solver(NamedTuple):
    rom: Any
    a0: jax.Array
    steps: dict[str, Any]

    def __call__(self, mu: float) -> jax.Array:
        return jaxrom.solve(self.rom, self.a0, TS, args=mu, **self.steps).ys


def rhs(t: jax.Array, u: jax.Array, exponent: jax.Array) -> jax.Array:
    """pyMOR's Lax–Friedrichs flux with λ = 0.5."""
    power = jnp.abs(u) ** exponent
    flux = (power + jnp.roll(power, -1)) / 2 + (u - jnp.roll(u, -1))
    return (jnp.roll(flux, 1) - flux) * CELLS / 2


def pymor_models() -> tuple[Any, Any, Any]:
    from pymor import basic

    basic.set_log_levels({"pymor": "ERROR"})
    full, _ = basic.discretize_instationary_fv(
        basic.burgers_problem(), 2 / CELLS, num_flux="lax_friedrichs", lxf_lambda=0.5, nt=STEPS
    )
    full.disable_caching()
    samples = [full.parameters.parse(mu) for mu in TRAINING]
    interpolated, _ = basic.interpolate_operators(
        full,
        ["operator"],
        samples,
        alg="deim",
        max_interpolation_dofs=ROWS,
        rtol=0,
    )
    snapshots = full.solution_space.empty()
    for mu in samples:
        snapshots.append(full.solve(mu))
    reductor = basic.InstationaryRBReductor(interpolated, basic.pod(snapshots, modes=RANK)[0])
    reduced = reductor.reduce()
    reduced.disable_caching()
    return full, reduced, reductor


def trained_model(runs: list[jaxrom.Solution], rank: int, rows: int, stride: int) -> Solver:
    galerkin = jaxrom.Galerkin(rhs, jaxrom.pod(runs, rank=rank))
    rom = jaxrom.hyperreduce(galerkin, runs, method="regression", rank=rows, oversampling=1)
    thinned = [jaxrom.Solution(run.ts[::stride], run.ys[::stride], run.args) for run in runs]
    steps: Any = {"dt": stride * END / STEPS, "scheme": jaxrom.RK4()}
    # It will run over the span and within the parameters of its data, so it needs no margin.
    settings: Any = {"where": "all", "steps": 25, "margin": None, "horizon": 1, "progress": False}
    rom = jaxrom.tune(rom, thinned, **settings, **steps).rom
    return Solver(rom, rom.basis.encode(runs[0].ys[0]), steps)


def relative_error(found: Any, exact: Any) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def product_rate() -> float:
    """Operations in a second, in the product of two large matrices on all cores."""
    matrix = np.random.default_rng(0).random((2000, 2000))
    return 2 * len(matrix) ** 3 / race({"": lambda: matrix @ matrix}, rounds=3)[""].seconds


def measure() -> list[Target]:
    their_full, their_rom, reductor = pymor_models()
    exact = {mu: their_full.solve(mu).to_numpy().T for mu in (TEST, *VALIDATION)}
    their_errors = {
        mu: relative_error(reductor.reconstruct(their_rom.solve(mu)).to_numpy().T, ys)
        for mu, ys in exact.items()
    }

    def error_ratio(solver: Solver, mu: float) -> float:
        return relative_error(solver.rom.basis.decode(solver(mu)), exact[mu]) / their_errors[mu]

    y0, options = exact[TEST][0], {"dt": END / STEPS, "scheme": jaxrom.Euler()}
    runs = [jaxrom.solve(rhs, y0, TS, args=mu, **options) for mu in (*TRAINING, TEST)]
    np.testing.assert_allclose(runs.pop().ys, exact[TEST], 0, 1e-10)
    galerkin = jaxrom.Galerkin(rhs, jaxrom.pod(runs, rank=RANK))
    rom = jaxrom.hyperreduce(galerkin, runs, rank=ROWS, oversampling=1)
    alike, mus = Solver(rom, rom.basis.encode(y0), options), np.linspace(1, 2, BATCH)
    for sizes in LEAN_SIZES:
        lean = trained_model(runs, *sizes)
        ratios = [error_ratio(lean, mu) for mu in VALIDATION]
        print(f"Rank, rows and stride {sizes}: {np.round(ratios, 2)} of pyMOR's errors", flush=True)
        if max(ratios) <= 1:
            break

    theirs, one, batch, trained = race(
        {
            "pyMOR": lambda: their_rom.solve(TEST),
            "one": lambda: alike(TEST),
            "batch": lambda: (
                jaxrom.sweep(rom, alike.a0, TS, args=mus, progress=False, **options).ys
            ),
            "trained": lambda: lean(TEST),
        }
    ).values()
    each = batch.seconds / BATCH
    products = 2 * RANK * (rom.sample.stencil.size + rom.sample.rows.size) * STEPS / each
    share = f"its products run at {products / product_rate():.0%} of the rate of large ones"
    print(f"pyMOR errs by {their_errors[TEST]:.2e}.")
    return [
        Target(
            "Hyper-reduced Burgers: error over pyMOR's", error_ratio(alike, TEST), 1.01, "", True
        ),
        Target.speedup("Its solve over pyMOR's", theirs.seconds, one, GOALS["one"]),
        Target(f"Each of {BATCH}", theirs.seconds / each, GOALS["batch"], f"{each:.3g} s; {share}"),
        Target("Trained: error over pyMOR's", error_ratio(lean, TEST), 1, "", at_most=True),
        Target.speedup("Its solve over pyMOR's", theirs.seconds, trained, GOALS["trained"]),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
