"""What `jaxrom run` does with each built-in problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxrom import problems
from jaxrom.basis.layout import Split
from jaxrom.integrate import BDF2, BDF3, RK4, SSPRK3, CrankNicolson, Euler, ImplicitEuler
from jaxrom.problems.problem import Problem

METHODS = {"galerkin": "Galerkin", "apg": "APG", "lspg": "LSPG"}
SCHEMES: dict[str, Any] = {
    "euler": Euler(),
    "ssprk3": SSPRK3(),
    "rk4": RK4(),
    "implicit-euler": ImplicitEuler(),
    "crank-nicolson": CrankNicolson(),
    "bdf2": BDF2(),
    "bdf3": BDF3(),
}


@dataclasses.dataclass(frozen=True)
class Row:
    """One reduced model to run."""

    method: str
    scheme: Any
    dt: float
    tau: float | None = None

    @property
    def label(self) -> str:
        return f"{METHODS[self.method]}, {type(self.scheme).__name__}, Δt = {self.dt:g}"


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, its basis, and the reduced models to run unless flags choose others."""

    problem: Callable[[], Problem]
    rank: int
    tau: float
    # The default rows, each with its published error at the default rank, if there is one.
    table: dict[Row, float | None]
    split_axis: Split = None
    snapshots: slice = dataclasses.field(default_factory=lambda: slice(None))
    variables: tuple[str, ...] = ("state",)
    length: float = 1.0


CASES = {
    "sod": Case(
        problems.sod,
        rank=150,
        tau=4.3e-4,
        table={
            Row("galerkin", SSPRK3(), 5e-4): 1.5752,
            Row("galerkin", ImplicitEuler(), 5e-4): 1.0344,
            Row("apg", SSPRK3(), 5e-4, 4.3e-4): 1.0637,
            Row("apg", ImplicitEuler(), 5e-4, 4.3e-4): 0.8057,
            Row("apg", ImplicitEuler(), 1e-3, 4.3e-4): 0.7983,
            Row("lspg", ImplicitEuler(), 5e-4): 1.1668,
            Row("lspg", ImplicitEuler(), 1e-3): 1.4917,
        },
        split_axis=0,
        # The paper's snapshots stop short of t = 1. Shifting them by one moves errors by 5–9 %.
        snapshots=slice(None, -1),
        variables=("density", "momentum", "energy"),
    ),
}
