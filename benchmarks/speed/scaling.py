"""Memory and time at scale: a large sweep, a streamed POD, POD in memory, and tenfold growth."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

import jaxrom
from benchmarks.timing import Target, in_own_process, parse_arguments, print_targets, race

SIZE = 200_000


def fast_burgers() -> Callable[..., jaxrom.Solution]:
    """Sweeps a hyper-reduced APG model of the two-parameter Burgers problem."""
    problem = jaxrom.problems.burgers()
    runs = [problem.solve(args=mu) for mu in problem.train_args[::9]]
    rom = jaxrom.APG(problem.rhs, jaxrom.pod(runs, rank=20), 0.02)
    fast, a0 = jaxrom.hyperreduce(rom, runs, rank=50), rom.basis.encode(problem.y0)

    def run(members: int, dt: float = 0.07) -> jaxrom.Solution:
        mus = np.linspace([4.25, 0.015], [5.5, 0.03], members)
        runs = jaxrom.sweep(fast, a0, problem.ts[::5], dt=dt, args=mus, progress=False)
        assert runs.ok.all()
        return runs

    return run


def large_sweep() -> None:
    fast_burgers()(10_000)


def pulses(count: int, size: int = SIZE) -> Iterator[np.ndarray]:
    """A pulse that travels and widens, 25 snapshots at a time."""
    x = np.linspace(0, 1, size)
    for t in np.linspace(0, 1, count).reshape(-1, 25, 1):
        yield 1 / (1 + ((x - 0.2 - 0.6 * t) / (0.05 + 0.05 * t)) ** 2)


def streamed_pod() -> tuple[float, float]:
    basis, squares = jaxrom.pod(pulses(5000), rank=20), 0.0
    modes = np.asarray(basis.modes)
    for chunk in pulses(5000):
        squares += np.sum((chunk - chunk @ modes.T @ modes) ** 2)
    return np.sqrt(squares), basis.error_bound or 0.0


def pod_in_memory() -> Target:
    from pymor import basic

    basic.set_log_levels({"pymor": "ERROR"})
    snapshots = np.concatenate(list(pulses(600)))
    vectors = basic.NumpyVectorSpace.from_numpy(snapshots.T)
    results = race(
        {
            "jaxrom": lambda: np.asarray(jaxrom.pod(snapshots, rank=20).modes),
            "pyMOR": lambda: basic.pod(vectors, modes=20)[0].to_numpy().T,
            "SciPy": lambda: scipy.linalg.svd(snapshots.T, full_matrices=False)[0][:, :20].T,
        },
        rounds=2,
    )
    for name, result in results.items():
        error = np.linalg.norm(snapshots[::20] - snapshots[::20] @ result.value.T @ result.value)
        print(f"POD by {name}: {result.seconds:.2f} s, error {error:.8g}")
    fastest = min(results["pyMOR"].seconds, results["SciPy"].seconds)
    return Target.speedup("POD of 200,000 × 600 over the faster", fastest, results["jaxrom"], 1)


def tenfold(name: str, work: Callable[[int], Any]) -> Target:
    few, many = race({"few": lambda: work(1), "many": lambda: work(10)}, rounds=3).values()
    note = f"{many.seconds:.3g} s against {few.seconds:.3g}"
    return Target(f"Ten times the {name}", many.seconds / few.seconds, 12, note, at_most=True)


def measure() -> list[Target]:
    _, sweep_gigabytes = in_own_process(large_sweep)
    (error, bound), stream_gigabytes = in_own_process(streamed_pod)
    run, note = fast_burgers(), f"{error:.8g} against {bound:.8g}"
    return [
        Target("Sweep of 10,000, GB", sweep_gigabytes, 2, "the whole process", at_most=True),
        Target("Streamed POD of 8 GB, GB", stream_gigabytes, 2, "the whole process", at_most=True),
        Target("Its error over its bound", error / bound, 1, note, at_most=True),
        pod_in_memory(),
        tenfold("steps", lambda n: run(64, 0.07 / n)),
        tenfold("batch", lambda n: run(256 * n)),
        tenfold("streamed snapshots", lambda n: jaxrom.pod(pulses(500 * n, 10_000), rank=20)),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
