"""Dense against Jacobian-free implicit steps, by size: the basis of solver="auto"."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.timing import print_table, race


def stiff(t: jax.Array, y: jax.Array, args: None) -> jax.Array:
    """Allen–Cahn, whose stiffness grows with the square of its size."""
    return jnp.diff(jnp.pad(y, 1), 2) * y.size**2 / 10 + y - y**3


def dense_over_krylov(model: Any, y0: jax.Array, dt: float) -> float:
    run = functools.partial(jaxrom.solve, model, y0, [0, 100 * dt], dt=dt)
    schemes = {solver: jaxrom.ImplicitEuler(solver) for solver in ("dense", "krylov")}
    results = race({name: functools.partial(run, scheme=s) for name, s in schemes.items()}, 3)
    return results["dense"].seconds / results["krylov"].seconds


def main() -> None:
    rows = []
    for size in (3, 6, 12, 24, 48, 96, 192):
        basis, rhs = sod.basis(size), sod.PROBLEM.rhs
        a0 = basis.encode(sod.full().ys[400])
        models = jaxrom.Galerkin(rhs, basis), jaxrom.LSPG(rhs, basis)
        ratios = [dense_over_krylov(model, a0, 1e-3) for model in models]
        rows.append([size, *ratios, dense_over_krylov(stiff, np.linspace(-1, 1, size), 1e-2)])
    headers = ["Unknowns", "Sod Galerkin", "Sod LSPG", "Stiff full model"]
    print_table("Dense time over Jacobian-free time", headers, rows)


if __name__ == "__main__":
    main()
