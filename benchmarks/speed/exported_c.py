"""The step of an exported model beside JAX's, and `chip` as an FMU under a new signal.

It needs gcc and FMPy.
"""

import ctypes
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import fmpy
import jax
import numpy as np
from fmpy.validation import validate_fmu

import jaxrom
from benchmarks.models import jobs
from benchmarks.speed.user_jobs import relative_error
from benchmarks.speed.user_models import TOL, find_model
from benchmarks.timing import Target, parse_arguments, print_table, print_targets, race
from jaxrom.core.signal import holding, inputs_at

DRIVER = """
#include "twin.h"
static twin_model m;
const long bytes = sizeof m;
const double *run(long steps) {
    int code = twin_init(&m, 0, TWIN_START_TIME, 0);
    while (!code && steps--) code = twin_step(&m, twin_default_inputs);
    return code ? 0 : m.a;
}
"""


def compare(name: str, best: Any, y0: Any, args: Any, folder: Path) -> tuple[list[Any], Target]:
    """Over the validated span, with the inputs held. The times include each side's start."""
    exported = jaxrom.export(best, folder / name / "twin.c", y0=y0, args=args)
    (folder / name / "driver.c").write_text(DRIVER)
    words = "gcc -std=c99 -O3 -shared -fPIC twin.c driver.c -o twin.so -lm"
    subprocess.run(words.split(), cwd=folder / name, check=True)
    library = ctypes.CDLL(str(folder / name / "twin.so"))
    library.run.restype = ctypes.POINTER(ctypes.c_double)

    first, last = best.validity.times
    steps, u = int((last - first) / best.dt + 1e-9), inputs_at(first, args)
    ts, held = first + best.dt * np.array([0, steps]), holding(u, args) if u.size else args
    solve = jax.jit(lambda args: best.solve(y0, ts, args=args, throw=False).ys[-1])
    a0 = best.rom.basis.encode(y0)
    in_c, in_jit, bare = race(
        {
            "C": lambda: library.run(ctypes.c_long(steps)),
            "jit": lambda: solve(held),
            "bare": lambda: best.step(first, a0, u, args=args),
        }
    ).values()
    wanted = np.asarray(in_jit.value).view(float)
    gap = abs(np.array(in_c.value[: wanted.size]) - wanted).max() / abs(wanted).max()
    memory = solve.lower(held).compile().memory_analysis()
    own = sum(x.nbytes for x in jax.tree.leaves(best.rom.sample) if hasattr(x, "nbytes"))
    kilobytes = [
        exported.table_bytes / 1e3,
        ctypes.c_long.in_dll(library, "bytes").value / 1e3,
        own / 1e3,
        memory.temp_size_in_bytes / 1e3,
    ]
    times = [1e6 * x for x in (in_c.seconds / steps, in_jit.seconds / steps, bare.seconds)]
    kind = f"{best.rom.sample.method}, K = {best.rom.space.rank}, {type(best.scheme).__name__}"
    return [name, kind, *times, *kilobytes], Target(f"{name}: C against JAX", gap, 1e-10, "", True)


def as_fmu(best: Any, problem: jaxrom.Problem, folder: Path) -> list[Target]:
    file = str(jaxrom.export(best, folder / "chip.fmu").files[0])
    ts = best.dt * np.arange(round(60 / best.dt) + 1)
    knots = ts[:: max(round(0.5 / best.dt), 1)]
    values = np.random.default_rng(20).random((len(knots), 4))
    args = {"power": jaxrom.Signal(knots, values, held=True)}
    # Jumps are faster than the training signals, but here only the model is compared with itself.
    with warnings.catch_warnings(action="ignore", category=jaxrom.warnings.ExtrapolationWarning):
        found = best.outputs(problem.y0, ts, args=args)
    columns = np.repeat(knots, 2)[1:], *np.repeat(values, 2, axis=0)[:-1].T
    table = np.rec.fromarrays(columns, names=["time", *best.input_names])
    targets = [Target("chip.fmu: findings of FMPy", len(validate_fmu(file)), 0, "", True)]
    for interface, allowed in ("CoSimulation", 1e-10), ("ModelExchange", TOL):
        result = fmpy.simulate_fmu(
            file, fmi_type=interface, input=table, stop_time=ts[-1], output_interval=best.dt
        )
        rows = result[abs(result["time"] - ts[:, None]).argmin(axis=1)]
        sensors = np.column_stack([rows[f"sensors[{i}]"] for i in range(3)])
        pairs = (rows["hottest"], found["hottest"]), (sensors, found["sensors"])
        gap = max(relative_error(*pair) for pair in pairs)
        targets.append(Target(f"chip.fmu by {interface}, against outputs", gap, allowed, "", True))
    return targets


def measure() -> list[Target]:
    problem = jobs.chip()
    runs = [problem.solve(args=args) for args in problem.train_args]
    chip = jaxrom.reduce(problem, runs, TOL, judge="outputs", progress=False)
    with tempfile.TemporaryDirectory() as folder:
        found = [compare("chip", chip, problem.y0, problem.test_args[0], Path(folder))]
        for name in ("vortex", "fitzhugh"):
            model = find_model(name)
            best = jaxrom.reduce(model.rhs, list(map(model.solve, model.train)), progress=False)
            found.append(compare(name, best, model.initial(model.test), model.test, Path(folder)))
        of_fmu = as_fmu(chip, problem, Path(folder))
    times = ["C step, µs", "In jit, µs", "best.step, µs"]
    sizes = ["C tables, kB", "C instance, kB", "JAX matrices, kB", "JAX scratch, kB"]
    print_table("", ["Model", "Reduced model", *times, *sizes], [row for row, _ in found])
    return [target for _, target in found] + of_fmu


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
