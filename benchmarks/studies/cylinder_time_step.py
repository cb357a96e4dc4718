"""Cylinder, Re = 100, K = 42: the error against the time step."""

from matplotlib.figure import Figure

from benchmarks.studies import cylinder_setup as case
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table
from jaxrom import plot

STEPS = (0.1, 0.2, 0.5, 1.0)


def errors(name: str) -> list[float]:
    (kind, scheme), full = case.MODELS[name], case.reference("small")
    return [case.run(case.model(kind, "small", 42), scheme, dt, full)["error"] for dt in STEPS]


def measure() -> Results:
    return {name: errors(name) for name in case.MODELS}


def show(results: Results, figure: Figure) -> None:
    rows = [[name, *values] for name, values in results.items()]
    print_table("Cylinder, K = 42; nan is a failed run", ["Δt", *map(str, STEPS)], rows)
    curves = {name: (STEPS, values) for name, values in results.items()}
    case.log_axes(plot.error_sweep(curves, ax=figure.subplots()), "Δt")


if __name__ == "__main__":
    run_study("cylinder-time-step", measure, show)
