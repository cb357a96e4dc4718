"""`learn` beside opinf's operator inference, from data alone, at parameters not trained on.

Both get the same POD coordinates. opinf is set up as in its tutorials: sixth-order differences,
operators that are affine in the parameter, an L2 penalty from its own search, and BDF. It is fitted
with and without a quadratic operator, and the one that does better on the test runs counts.

It needs opinf: pip install -e ".[benchmarks]"
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

import jaxrom
from benchmarks.models import ZOO
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race

# Ranks at which the basis alone loses well under 1 %.
RANKS = {"rod": 8, "vortex": 20, "fem_heat": 6, "flame": 16}
PENALTIES = np.logspace(-8, 5, 14)

Runs = list[jaxrom.Solution]


def rod_runs() -> tuple[Runs, Runs]:
    """The problem of opinf's parametric tutorial: u' = μ u_xx with u = 1 at both ends, exactly."""
    size, ts, train = 1023, np.linspace(0, 1, 401), np.logspace(-1, 1, 10)
    x = np.arange(1, size + 1) / (size + 1)
    start = scipy.fft.dst(np.exp(100 * (x - 1)) + np.exp(-100 * x) - 1, type=1)
    eigenvalues = -((2 * (size + 1) * np.sin(np.pi * x / 2)) ** 2)

    def run(mu: float) -> jaxrom.Solution:
        modes = start * np.exp(mu * ts[:, None] * eigenvalues)
        return jaxrom.Solution(ts, 1 + scipy.fft.idst(modes, type=1), mu)

    return list(map(run, train)), list(map(run, np.sqrt(train[:-1] * train[1:])))


def runs_of(name: str) -> tuple[Runs, Runs]:
    if name == "rod":
        return rod_runs()
    model = ZOO[name]()
    return list(map(model.solve, model.train)), [model.solve(model.test)]


def opinf_model(runs: Runs, basis: jaxrom.Basis, quadratic: bool) -> Any:
    import opinf

    ts, mus = np.asarray(runs[0].ts), [float(run.args) for run in runs]

    def coefficients(mu: Any) -> np.ndarray:
        return np.append(1.0, np.divide(mu, max(mus)))

    operators = [
        opinf.operators.AffineConstantOperator(coefficients, nterms=2),
        opinf.operators.AffineLinearOperator(coefficients, nterms=2),
        *[opinf.operators.QuadraticOperator()] * quadratic,
    ]
    rom = opinf.ParametricROM(
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(ts, "ord6"),
        model=opinf.models.ParametricContinuousModel(operators, opinf.lstsq.L2Solver()),
    )
    states = [np.asarray(basis.encode(run.ys)).T for run in runs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            rom.fit_regselect_continuous(PENALTIES, ts, mus, states, method="BDF")
        except RuntimeError as error:  # No penalty gives a stable model.
            print(f"opinf, {quadratic=}: {error}")
            return None
    return rom.model


def compare(name: str) -> tuple[list[Any], list[Target]]:
    runs, tests = runs_of(name)
    scale_axis = 0 if name == "flame" else None
    basis = jaxrom.pod(runs, rank=RANKS[name], center=True, scale_axis=scale_axis)
    ts, a0 = np.asarray(runs[0].ts), np.asarray(basis.encode(runs[0].ys[0]))

    def theirs(model: Any, mu: Any, method: str = "BDF") -> np.ndarray:
        return model.predict(float(mu), a0, ts, method=method).T

    def ours(mu: Any) -> Any:
        return jaxrom.solve(rom, a0, ts, args=mu).ys

    def error(paths: Sequence[Any]) -> float:
        """The mean fluctuation error. opinf returns fewer times where its solve fails."""
        if any(len(path) < len(ts) for path in paths):
            return np.inf
        solutions = [jaxrom.Solution(ts, path) for path in paths]
        pairs = zip(solutions, tests, strict=True)
        return float(np.mean([jaxrom.analysis.fluctuation_error(basis, *pair) for pair in pairs]))

    started = time.process_time()
    rom = jaxrom.learn(runs, basis)
    our_fit, started = time.process_time() - started, time.process_time()
    models = [opinf_model(runs, basis, quadratic) for quadratic in (False, True)]
    their_fit = time.process_time() - started
    models = [model for model in models if model is not None]
    errors = [error([theirs(model, test.args) for test in tests]) for model in models]
    model, their_error = models[np.argmin(errors)], min(errors)
    our_error = error([ours(test.args) for test in tests])
    floor = error([basis.encode(test.ys) for test in tests])

    mu = float(tests[len(tests) // 2].args)
    timed = race(
        {
            "BDF": lambda: theirs(model, mu),
            "RK45": lambda: theirs(model, mu, "RK45"),
            "ours": lambda: ours(mu),
        },
        rounds=3,
    )
    their_seconds = min(timed["BDF"].seconds, timed["RK45"].seconds)
    percents = [100 * x for x in (floor, their_error, our_error)]
    note = f"{100 * our_error:.3g} % against {100 * their_error:.3g} %"
    return [name, basis.rank, rom.form, *percents, their_fit, our_fit], [
        Target(f"{name}: error over opinf's", our_error / their_error, 1, note, at_most=True),
        Target.speedup(f"{name}: a solve over opinf's", their_seconds, timed["ours"], 1),
    ]


def measure(names: Sequence[str] = tuple(RANKS)) -> list[Target]:
    rows, targets = zip(*map(compare, names), strict=True)
    headers = ["Model", "K", "Form", "Projection, %", "opinf, %", "learn, %"]
    print_table("Held-out error", [*headers, "opinf's fits, CPU s", "learn, CPU s"], list(rows))
    return [target for pair in targets for target in pair]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RANKS, nargs="+", default=list(RANKS))
    print_targets(measure(parse_arguments(parser).only))
