"""The small preset's Strouhal number, drag and lift beside published values."""

import numpy as np

import jaxrom
from benchmarks.studies.cylinder_setup import amplitude_and_strouhal
from benchmarks.timing import parse_arguments, print_table

# Strouhal number, mean drag and lift amplitude. docs/cylinder.md gives their sources.
PUBLISHED = {100: (0.1666, 1.350, 0.32), 150: (0.183, 1.32, 0.52), 200: (0.1968, 1.341, 0.68)}


def main() -> None:
    parse_arguments()
    ts, rows, rhs = np.arange(0, 200.1, 0.25), [], jaxrom.problems.cylinder().rhs

    def forces(*point: object) -> tuple:
        return rhs.lift(*point), rhs.drag(*point)

    for reynolds, published in PUBLISHED.items():
        lift, drag = jaxrom.problems.cylinder(reynolds=reynolds).solve(ts=ts, save=forces).ys
        amplitude, strouhal = amplitude_and_strouhal(ts, np.asarray(lift))
        ours = strouhal, drag[ts <= 3 * 10 / strouhal].mean(), amplitude  # Over three periods.
        cells = [f"{a:.4f} ({a / b - 1:+.1%})" for a, b in zip(ours, published, strict=True)]
        rows.append([reynolds, *cells])
    print_table("Cylinder, small preset", ["Re", "Strouhal", "Mean drag", "Lift amplitude"], rows)


if __name__ == "__main__":
    main()
