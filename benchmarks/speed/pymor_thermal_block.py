"""The steady 3 × 3 thermal block beside pyMOR's reduced basis, on pyMOR's own matrices.

pyMOR's weak greedy takes 30 solves. Ours is the model at the loosest of a few values of `tol` that
errs no more, on average over random parameters.

It needs pyMOR: pip install -e ".[benchmarks]"
"""

import time
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO

import jaxrom
from benchmarks.timing import Target, parse_arguments, print_targets, race

BOUNDS = np.full(9, np.exp(-1.2)), np.full(9, np.e)
BATCH, TESTS, SOLVES = 1000, 20, 30
TOLS = 0.04, 0.02, 0.015, 0.01


def pymor_full() -> Any:
    from pymor import basic

    basic.set_log_levels({"pymor": "ERROR"})
    full, _ = basic.discretize_stationary_cg(basic.thermal_block_problem((3, 3)), diameter=1 / 69)
    full.disable_caching()
    return full


def pymor_reductor(full: Any, candidates: list[Any]) -> Any:
    from pymor import basic

    coercivity = basic.ExpressionParameterFunctional("min(diffusion)", full.parameters)
    reductor = basic.CoerciveRBReductor(
        full, product=full.h1_0_semi_product, coercivity_estimator=coercivity
    )
    samples = [full.parameters.parse(mu) for mu in candidates]
    basic.rb_greedy(full, reductor, samples, max_extensions=SOLVES)
    return reductor


def as_problem(full: Any) -> jaxrom.SteadyProblem:
    """The first operator holds the boundary's rows, and the others one block each."""
    boundary, *blocks = (BCOO.from_scipy_sparse(x.matrix) for x in full.operator.operators)
    load = full.rhs.as_range_array().to_numpy().ravel()

    def rhs(t: float, u: jax.Array, mu: jax.Array) -> jax.Array:
        return load - boundary @ u - sum(mu[i] * (block @ u) for i, block in enumerate(blocks))

    return jaxrom.SteadyProblem(rhs, np.zeros_like(load), bounds=BOUNDS)


def measure() -> list[Target]:
    full = pymor_full()
    problem, mus = as_problem(full), np.random.default_rng(1).uniform(*BOUNDS, (BATCH, 9))
    exact = np.array([full.solve(mu).to_numpy().ravel() for mu in mus[:TESTS]])
    np.testing.assert_allclose(problem.solve(args=mus[0]).y, exact[0], 0, 1e-10)

    def error(states: Any) -> float:
        return float(
            np.mean(np.linalg.norm(states - exact, axis=1) / np.linalg.norm(exact, axis=1))
        )

    started = time.perf_counter()
    reductor = pymor_reductor(full, problem.candidate_args)
    their_rom, seconds = reductor.reduce(), time.perf_counter() - started
    their_rom.disable_caching()
    states = [reductor.reconstruct(their_rom.solve(mu)).to_numpy().ravel() for mu in mus[:TESTS]]
    their_error = error(np.array(states))
    print(f"pyMOR took {seconds:.0f} s, and errs by {their_error:.2e} of the solution's norm.")
    for tol in TOLS:
        best = jaxrom.reduce(problem, tol=tol, progress=False)
        if (ours := error(best.rom.basis.decode(best.steady(args=mus[:TESTS]).y))) <= their_error:
            break
    print(f"{best}\nIt errs by {ours:.2e}.")

    compiled, parsed = jax.jit(lambda mu: best.steady(args=mu).y), full.parameters.parse(mus[0])
    mu, many = jax.device_put((mus[0], mus))
    theirs, in_jit, bare, batch = race(
        {
            "pyMOR": lambda: their_rom.solve(parsed),
            "in jit": lambda: compiled(mu),
            "bare": lambda: best.steady(args=mus[0]).y,
            "batch": lambda: best.steady(args=many).y,
        }
    ).values()
    each = batch.seconds / BATCH
    return [
        Target("Thermal block: error over pyMOR's", ours / their_error, 1, "", at_most=True),
        Target.speedup("Its solve over pyMOR's, in jit", theirs.seconds, in_jit, 3),
        Target.speedup("The same, outside jit", theirs.seconds, bare, 3),
        Target(f"The same, each of {BATCH}", theirs.seconds / each, 20, f"{each:.3g} s"),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
