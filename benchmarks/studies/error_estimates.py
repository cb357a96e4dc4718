"""`estimate_error` against the true error, on users' models.

Each model is judged at its held-out parameter, at one outside the training range, and at twice the
horizon. `reduce` sees none of those runs.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np

import jaxrom
from benchmarks import models
from benchmarks.models.model import Model
from benchmarks.speed.user_models import TOL, worst_error
from benchmarks.timing import parse_arguments, print_table, race
from jaxrom.automatic import Reduction
from jaxrom.core.warnings import ExtrapolationWarning
from jaxrom.integrate.grid import read_times
from jaxrom.validation.start import encode_start

NAMES = "vortex", "fem_heat", "flame", "fitzhugh", "wave", "shock2d"
# Beyond this error, an estimate need only say that the model is of no use.
USELESS = 0.3


def cases(model: Model) -> dict[str, tuple[Any, Any]]:
    first, last = model.ts[[0, -1]]
    twice = np.linspace(first, 2 * last - first, 2 * len(model.ts) - 1)
    return {
        "held out": (model.ts, model.test),
        "outside": (model.ts, model.outside),
        "twice the horizon": (twice, model.test),
    }


def judge(best: Reduction, problem: jaxrom.Problem, ts: Any, args: Any) -> list[Any]:
    """The true error, the estimate, whether they agree, and whether `solve` warned."""
    full = jaxrom.cached_solve(problem, ts=ts, args=args, progress=False)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", ExtrapolationWarning)
        small = best.solve(problem.y0, ts, args=args, throw=False)
    error = worst_error(best.rom.basis.decode(small.ys), full) if small.ok else np.inf
    estimate = float(best.estimate_error(problem.y0, ts, args=args))
    agrees = min(error, estimate) > USELESS or error / 2 <= estimate <= 2 * error
    return [error, estimate, "yes" if agrees else "NO", "yes" if raised else "no"]


def costs(best: Reduction, model: Model) -> list[float]:
    """Of an estimate and `best.solve`'s check, in solves, and of the defect check, in full runs."""
    y0, args = jax.device_put((model.initial(model.test), model.test))
    start, options = encode_start(best.rom.basis, y0), {"dt": best.dt, "scheme": best.scheme}
    path, stepped = best.solve(y0, model.ts, args=args).ys, best._stepped
    bare, estimate, check, defects, full = race(
        {
            "bare": lambda: jaxrom.solve(
                best.rom, start.coordinates, model.ts, args=args, **options
            ),
            "estimate": lambda: best.estimate_error(y0, model.ts, args=args),
            "check": lambda: best.validity.departures(start, read_times(model.ts), args),
            "defects": lambda: best.defect_check.examine(stepped, y0, model.ts, path, args),
            "full": lambda: model.solve(model.test),
        },
        rounds=3,
    ).values()
    return [x.seconds / y.seconds for x, y in ((estimate, bare), (check, bare), (defects, full))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=models.ZOO, default=NAMES)
    errors, times = [], []
    for name in parse_arguments(parser).models:
        model = getattr(models, name)()
        problem = jaxrom.Problem(model.rhs, model.y0, model.ts, model.dt, model.scheme)
        runs = [jaxrom.cached_solve(problem, args=args, progress=False) for args in model.train]
        best = jaxrom.reduce(problem, runs, TOL, progress=False)
        print(f"{name}: {best}", flush=True)
        if not best.ok:
            continue
        errors += [[name, case, *judge(best, problem, *own)] for case, own in cases(model).items()]
        companion = best.companion.seconds
        ranks = f"{best.rom.space.rank}, {best.companion.rom.space.rank}"
        times.append(
            [name, ranks, *costs(best, model), best.offline_seconds - companion, companion]
        )
    print_table("", ["Model", "Case", "Error", "Estimate", "Agrees", "Warned"], errors)
    headers = ["Model", "Ranks", "Estimate, solves", "Check, solves", "Defects, full runs"]
    print_table("", [*headers, "Model, s", "Companion, s"], times)


if __name__ == "__main__":
    main()
