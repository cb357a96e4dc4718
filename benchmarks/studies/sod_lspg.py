"""Sod, K = 150: the paper's table, with the exact Jacobian and with Roe's matrix frozen in it."""

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.timing import print_table

IMPLICIT = jaxrom.ImplicitEuler()
# The model, its scheme, its step as a multiple of the full model's, and the paper's error.
ROWS = (
    (jaxrom.Galerkin, jaxrom.SSPRK3(), 1, 1.5752),
    (jaxrom.Galerkin, IMPLICIT, 1, 1.0344),
    (jaxrom.APG, jaxrom.SSPRK3(), 1, 1.0637),
    (jaxrom.APG, IMPLICIT, 1, 0.8057),
    (jaxrom.APG, IMPLICIT, 2, 0.7983),
    (jaxrom.LSPG, IMPLICIT, 1, 1.1668),
    (jaxrom.LSPG, IMPLICIT, 2, 1.4917),
)


def main() -> None:
    functions = sod.PROBLEM.rhs, jaxrom.problems.sod(frozen_dissipation=True).rhs
    rows = []
    for kind, scheme, every, published in ROWS:
        tau = [sod.TAU] if kind is jaxrom.APG else []
        models = [kind(rhs, sod.basis(), *tau) for rhs in functions]
        errors = [f"{sod.error(rom, scheme, every):.4f}" for rom in models]
        rows.append([kind.__name__, type(scheme).__name__, every * sod.DT, f"{published}", *errors])
    print_table("Sod", ["Model", "Scheme", "Δt", "Paper", "Exact", "Frozen"], rows)


if __name__ == "__main__":
    main()
