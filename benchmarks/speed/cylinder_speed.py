"""The cylinder's right-hand side against the same scheme in NumPy."""

from collections.abc import Callable

import jax
import numpy as np

import jaxrom
from benchmarks.speed import cylinder_baseline
from benchmarks.timing import Target, parse_arguments, print_targets, race
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload


def _in_a_loop(rhs: Callable, y: jax.Array, reynolds: jax.Array, count: int) -> jax.Array:
    return jax.lax.fori_loop(0, count, lambda _, y: y + 1e-6 * rhs(0.0, y, reynolds), y)


def compare(preset: str, count: int) -> Target:
    """Both sides take small Euler steps, so that no evaluation can be skipped."""
    problem = jaxrom.problems.cylinder(preset)
    # Compiled as `solve` compiles it.
    ours = tuned_jit(_in_a_loop, lambda *_: Workload(problem.y0.size, derivatives=False))
    numpy_rhs = cylinder_baseline.NavierStokes(problem.rhs.mesh)

    def theirs() -> np.ndarray:
        y = np.array(problem.y0)
        for _ in range(count):
            y += 1e-6 * numpy_rhs(y, 100.0)
        return y

    reynolds = jax.numpy.array(100.0)
    work = {"jaxrom": lambda: ours(problem.rhs, problem.y0, reynolds, count), "NumPy": theirs}
    fast, slow = race(work).values()
    np.testing.assert_allclose(fast.value, slow.value, atol=1e-11)
    fast.seconds /= count
    return Target.speedup(f"Cylinder rhs over NumPy, {preset}", slow.seconds / count, fast, 5)


def measure() -> list[Target]:
    return [compare("small", 500), compare("paper", 50)]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
