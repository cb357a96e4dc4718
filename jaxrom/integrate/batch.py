"""Solving one chunk of a sweep's members together."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrom.core.arrays import gather
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Count, State
from jaxrom.integrate.driver import AbstractDriver, Run, RunResult, in_segments
from jaxrom.integrate.members import Inputs, member_model
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.devices import map_members
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import watched

Results = dict[str, PyTree]


class SweepSetup(eqx.Module):
    """What all members share."""

    model: Any
    driver: AbstractDriver
    keep: Callable[[Solution], PyTree] | None
    shared: Inputs

    def problem(self, member: Inputs) -> tuple[AbstractModel, State, Args]:
        inputs = self.shared | member
        model = as_model(member_model(self.model, inputs["tau"]), inputs["y0"])
        return model, inputs["y0"], inputs["args"]

    def kept(self, result: RunResult, member: Inputs) -> Results:
        if self.keep is None:
            return result._asdict()
        args = (self.shared | member)["args"]
        solution = construct(Solution, ts=self.driver.times, args=args, **result._asdict())
        return result._replace(ys=jax.tree.map(jnp.asarray, watched(self.keep, solution)))._asdict()


@tuned_jit
def solve_member(setup: SweepSetup, member: Inputs) -> Results:
    return setup.kept(setup.driver.whole(*setup.problem(member)), member)


@tuned_jit
def solve_at_once(setup: SweepSetup, chunk: Inputs) -> Results:
    return map_members(solve_member, setup, chunk)


def solve_in_segments(setup: SweepSetup, chunk: Inputs) -> Results:
    run, suspect = in_segments(
        _solve_further, _begin(setup, chunk), (setup, chunk), lambda fraction: None
    )
    result = _end(run.position, setup)._replace(ys=run.ys)
    if gather(suspect).any():
        result = result._replace(status=_checked(setup, chunk, run))
    return result._asdict() if setup.keep is None else _keep(setup, chunk, result)


@tuned_jit
def _begin(setup: SweepSetup, chunk: Inputs) -> Run:
    return map_members(
        lambda setup, member: setup.driver.begin(*setup.problem(member)), setup, chunk
    )


def _workload(*arguments: Any) -> Workload:
    """A chunk of a small model has one core, as the others have chunks of their own."""
    setup, _ = arguments[-1]
    if not getattr(setup.driver, "members_last", False):
        return Workload()
    return Workload(0, derivatives=False, sampled=True, large_products=True)


@functools.partial(tuned_jit, workload=_workload, donate_first=True)
def _solve_further(
    ys: PyTree, position: PyTree, steps: Count, fixed: Any
) -> tuple[Run, Array, Array]:
    def advance(
        shared: tuple[SweepSetup, Count], own: tuple[Inputs, Run]
    ) -> tuple[Run, Array, Array]:
        (setup, steps), (member, run) = shared, own
        model, _, args = setup.problem(member)
        run = setup.driver.advance(model, setup.driver.synchronised(run), args, steps)
        return run, setup.driver.done(run), setup.driver.is_suspect(model, run)

    setup, chunk = fixed
    return map_members(advance, (setup, steps), (chunk, Run(ys, position)))


@tuned_jit
def _checked(setup: SweepSetup, chunk: Inputs, run: Run) -> Array:
    def status(setup: SweepSetup, own: tuple[Inputs, Run]) -> Count:
        model, _, args = setup.problem(own[0])
        return setup.driver.checked(model, own[1], args)

    return map_members(status, setup, (chunk, run))


@tuned_jit
def _end(position: PyTree, setup: SweepSetup) -> RunResult:
    return map_members(
        lambda setup, position: setup.driver.result(Run(None, position)), setup, position
    )


@tuned_jit
def _keep(setup: SweepSetup, chunk: Inputs, result: RunResult) -> Results:
    return map_members(lambda setup, own: setup.kept(*own), setup, (result, chunk))
