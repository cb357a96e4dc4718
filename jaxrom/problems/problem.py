"""A full model, with all that is needed to run it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike, Float, PyTree

from jaxrom.core.arrays import with_own_copies
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args, RightHandSide
from jaxrom.dynamics import as_rhs
from jaxrom.integrate.model import as_model
from jaxrom.integrate.solve import Scheme, solve
from jaxrom.integrate.steady import SteadyState, steady
from jaxrom.problems.bounds import draw_between, read_bounds


class _Study:
    """What both kinds of problem do with their model and their parameters."""

    rhs: RightHandSide
    y0: PyTree
    args: Args
    train_args: Sequence[Any] | None
    bounds: tuple[Args, Args] | None

    def _read(self, *names: str) -> None:
        object.__setattr__(self, "rhs", as_rhs(self.rhs))
        for name in ("y0", "args", "train_args", "test_args", "weights", "cells", *names):
            object.__setattr__(self, name, with_own_copies(getattr(self, name)))
        if self.bounds is not None:
            if self.train_args is not None:
                raise ValueError("Give bounds or train_args, but not both.")
            object.__setattr__(self, "bounds", read_bounds(self.bounds))

    @property
    def candidate_args(self) -> list[Any]:
        """`train_args` as a list, or points between the bounds, or else `args` alone."""
        if self.bounds is not None:
            return draw_between(*self.bounds)
        if self.train_args is None:
            return [self.args]
        if not (candidates := list(self.train_args)):
            raise ValueError("train_args is empty. List some args in it, or leave it out.")
        return candidates

    def initial_state(self, args: Args) -> PyTree:
        """`y0` at these parameters."""
        return initial_state(self.y0, args)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(_Study):
    """A full model with its initial state, times, step, scheme and parameters.

    ```python
    problem = jaxrom.Problem(rhs, y0, ts, dt, train_args=[0.1, 0.2, 0.3])
    full = problem.solve(args=mu)
    ```

    Attributes:
        rhs: A function `rhs(t, y, args)`, a `DAE`, or a `Stepper`, with which `dt` may be left out.
        y0: The initial state, or a function `y0(args)` that gives it.
        train_args: Parameters to take snapshots at, if not just `args`. `reduce(problem)` runs
            only those that it needs.
        test_args: Parameters to judge a reduced model at.
        weights: The inner product's weights, for `pod`.
        cells: The cell of each entry of the state, as integers that broadcast to it.
        outputs: Named functions `output(t, y, args)`, such as a lift, for `reduce` and for
            `solve(save=...)`.
        bounds: In place of `train_args`: the lowest and the highest `args`, between which
            `reduce(problem)` chooses.
    """

    rhs: RightHandSide
    y0: PyTree
    ts: Float[ArrayLike, " times"]
    dt: float = None  # type: ignore[assignment]
    scheme: Scheme | None = None
    args: Args = None
    train_args: Sequence[Any] | None = None
    test_args: Sequence[Any] | None = None
    weights: Any = None
    cells: Any = None
    outputs: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    bounds: tuple[Args, Args] | None = None

    def __post_init__(self) -> None:
        self._read("ts")
        if self.dt is None:
            if (own := as_model(self.rhs).stepping) is None:
                raise TypeError(
                    "Problem needs dt, as in Problem(rhs, y0, ts, dt). Only a Stepper has its own."
                )
            object.__setattr__(self, "dt", own.dt)

    def solve(self, **options: Any) -> Solution:
        """Run the full model. Options, such as `args=` or `ts=`, go to `jaxrom.solve`."""
        own = {name: getattr(self, name) for name in ("y0", "ts", "dt", "scheme", "args")}
        settings = own | options
        settings["y0"] = initial_state(settings["y0"], settings["args"])
        return solve(self.rhs, **settings)


@dataclasses.dataclass(frozen=True, eq=False)
class SteadyProblem(_Study):
    """rhs(0, y, args) = 0 over some parameters, from the guess `y0`. The rest is as in `Problem`.

    ```python
    cubic = jaxrom.SteadyProblem(lambda t, y, mu: mu * y0 - y - y**3, 0 * y0, bounds=(1.0, 2.0))
    full = cubic.solve(args=1.5)
    ```
    """

    rhs: RightHandSide
    y0: PyTree
    _: dataclasses.KW_ONLY
    args: Args = None
    train_args: Sequence[Any] | None = None
    test_args: Sequence[Any] | None = None
    weights: Any = None
    cells: Any = None
    outputs: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    bounds: tuple[Args, Args] | None = None

    def __post_init__(self) -> None:
        self._read()

    def solve(self, **options: Any) -> SteadyState:
        """Solve the full model. Options, such as `args=` or `y0=`, go to `jaxrom.steady`."""
        settings = {"y0": self.y0, "args": self.args} | options
        settings["y0"] = initial_state(settings["y0"], settings["args"])
        return steady(self.rhs, **settings)


def initial_state(y0: PyTree | Callable[[Args], PyTree], args: Args) -> PyTree:
    return y0(args) if callable(y0) else y0
