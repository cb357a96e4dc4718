"""jaxrom's Newton, Gauss–Newton, GMRES and CG against those of optimistix and lineax."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx

import jaxrom
from benchmarks.speed.solver_choice import stiff
from benchmarks.studies import sod_setup as sod
from benchmarks.timing import Result, parse_arguments, print_table, race
from jaxrom.integrate import AbstractScheme, Step, Stepped
from jaxrom.nonlinear.descent import Convergence
from jaxrom.nonlinear.krylov import conjugate_gradients, gmres

STEPS, SYSTEMS = 100, 200


class LibraryEuler(AbstractScheme):
    """Implicit Euler by an optimistix solver, from the same first guess as jaxrom's."""

    solver: Any

    order: ClassVar[int] = 1
    history_length: ClassVar[int] = 3
    iterates: ClassVar[bool] = True
    has_residual: ClassVar[bool] = True

    def step(self, model: Any, step: Step, args: Any) -> Stepped:
        residual, _ = jaxrom.ImplicitEuler().residual(model, step, args)
        latest, previous, oldest = step.history
        guess = jnp.where(step.number < 2, latest, 3 * latest - 3 * previous + oldest)
        find: Any = optx.least_squares if model.least_squares else optx.root_find
        found = find(lambda y, _: residual(y), self.solver, guess, max_steps=200, throw=False)
        done = found.result == optx.RESULTS.successful
        return Stepped(found.value, Convergence(done, jnp.array(False), found.stats["num_steps"]))


def row(work: str, ours: Result, theirs: Result, outcome: str) -> list[Any]:
    ratios = theirs.seconds / ours.seconds, theirs.compile_seconds / ours.compile_seconds
    return [work, *ratios, outcome]


def compare_steps(work: str, model: Any, y0: Any, dt: float, own: str, solver: Any) -> list[Any]:
    run = functools.partial(jaxrom.solve, model, y0, [0, STEPS * dt], dt=dt, throw=False)
    schemes = {"ours": jaxrom.ImplicitEuler(own), "theirs": LibraryEuler(solver)}
    ours, theirs = race({n: functools.partial(run, scheme=s) for n, s in schemes.items()}).values()
    steps = [int(result.value.stats["steps"]) for result in (ours, theirs)]
    gap = abs(ours.value.ys - theirs.value.ys).max()
    return row(work, ours, theirs, f"{steps[0]} and {steps[1]} steps of {STEPS}, {gap:.0e} apart")


def compare_systems(work: str, ours: Any, theirs: Any, operator: Any, size: int) -> list[Any]:
    """Many right-hand sides, one after another, as in a time loop."""
    sides = jnp.asarray(np.random.default_rng(0).standard_normal((SYSTEMS, size)))

    def misses(solve: Any) -> Any:
        each = eqx.filter_jit(lambda sides: jax.lax.map(lambda b: operator(solve(b)) - b, sides))
        return lambda: jnp.linalg.norm(each(sides)) / jnp.linalg.norm(sides)

    own, other = race({"ours": misses(ours), "theirs": misses(theirs)}).values()
    return row(work, own, other, f"residuals {own.value:.0e} and {other.value:.0e}")


def linear_solvers(size: int = 500) -> list[list[Any]]:
    def operator(v: jax.Array) -> jax.Array:
        return v - 2 * jnp.diff(jnp.pad(v, 1), 2)

    def library(solver: Any, b: jax.Array) -> jax.Array:
        matrix = lx.FunctionLinearOperator(operator, b, lx.positive_semidefinite_tag)
        return lx.linear_solve(matrix, b, solver, throw=False).value

    def own_gmres(b: jax.Array) -> jax.Array:
        return gmres(operator, b, 1e-3 * jnp.linalg.norm(b), lambda v: v)[0]

    def own_cg(b: jax.Array) -> jax.Array:
        return conjugate_gradients(operator, b, 3e-2, lambda v: v)[0]

    # lineax tests each entry, and these have size 1, so atol gives the same reduction.
    pairs = {
        "GMRES, to 1e-3": (own_gmres, lx.GMRES(rtol=0, atol=1e-3, restart=10, norm=optx.rms_norm)),
        "CG, to 3e-2": (own_cg, lx.CG(rtol=0, atol=3e-2, norm=optx.rms_norm)),
    }
    return [
        compare_systems(work, ours, functools.partial(library, theirs), operator, size)
        for work, (ours, theirs) in pairs.items()
    ]


def main() -> None:
    rhs, basis, state = sod.PROBLEM.rhs, sod.basis(), sod.full().ys[400]
    a0, tolerances = basis.encode(state), {"rtol": 1e-8, "atol": 1e-10}
    dense = optx.Newton(**tolerances)
    krylov = optx.Newton(**tolerances, linear_solver=lx.GMRES(1e-3, 1e-12, restart=10))
    normal = optx.GaussNewton(**tolerances, linear_solver=lx.Normal(lx.CG(3e-2, 1e-12)))
    cases = [
        ("Newton, dense: Allen–Cahn", stiff, np.linspace(-1, 1, 24), 1e-2, "dense", dense),
        ("Newton–GMRES: Sod Galerkin", jaxrom.Galerkin(rhs, basis), a0, 1e-3, "krylov", krylov),
        ("Newton–GMRES: Sod APG", jaxrom.APG(rhs, basis, sod.TAU), a0, 1e-3, "krylov", krylov),
        ("Gauss–Newton, CG: Sod LSPG", jaxrom.LSPG(rhs, basis), a0, 1e-3, "krylov", normal),
    ]
    rows = [compare_steps(*case) for case in cases] + linear_solvers()
    headers = ["Work", "Time", "Compile time", "jaxrom and the library"]
    print_table("The library's time over jaxrom's", headers, rows)


if __name__ == "__main__":
    parse_arguments()
    main()
