"""Solving one chunk of a sweep's members together."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import Args, Count, State
from jaxrom.integrate.driver import AbstractDriver, Ending, Run, in_stretches
from jaxrom.integrate.members import Inputs, member_model
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.devices import map_members
from jaxrom.runtime.stale import watched

Results = dict[str, PyTree]


class Job(eqx.Module):
    """What all members share."""

    model: Any
    driver: AbstractDriver
    keep: Callable[[Solution], PyTree] | None
    shared: Inputs

    def problem(self, member: Inputs) -> tuple[AbstractModel, State, Args]:
        inputs = self.shared | member
        model = as_model(member_model(self.model, inputs["tau"]), inputs["y0"])
        return model, inputs["y0"], inputs["args"]

    def kept(self, ending: Ending, member: Inputs) -> Results:
        if self.keep is None:
            return ending._asdict()
        args = (self.shared | member)["args"]
        solution = construct(Solution, ts=self.driver.times, args=args, **ending._asdict())
        return ending._replace(ys=jax.tree.map(jnp.asarray, watched(self.keep, solution)))._asdict()


@tuned_jit
def solve_member(job: Job, member: Inputs) -> Results:
    return job.kept(job.driver.whole(*job.problem(member)), member)


@tuned_jit
def solve_at_once(job: Job, chunk: Inputs) -> Results:
    return map_members(solve_member, job, chunk)


def solve_in_stretches(job: Job, chunk: Inputs) -> Results:
    run, _ = in_stretches(_solve_further, _begin(job, chunk), (job, chunk), lambda fraction: None)
    ending = _end(run.position, job)._replace(ys=run.ys)
    return ending._asdict() if job.keep is None else _keep(job, chunk, ending)


@tuned_jit
def _begin(job: Job, chunk: Inputs) -> Run:
    return map_members(lambda job, member: job.driver.begin(*job.problem(member)), job, chunk)


@functools.partial(tuned_jit, donate_first=True)
def _solve_further(
    ys: PyTree, position: PyTree, steps: Count, fixed: Any
) -> tuple[Run, Array, None]:
    def advance(shared: tuple[Job, Count], own: tuple[Inputs, Run]) -> tuple[Run, Array]:
        (job, steps), (member, run) = shared, own
        model, _, args = job.problem(member)
        run = job.driver.advance(model, job.driver.in_step(run), args, steps)
        return run, job.driver.done(run)

    job, chunk = fixed
    run, done = map_members(advance, (job, steps), (chunk, Run(ys, position)))
    return run, done, None


@tuned_jit
def _end(position: PyTree, job: Job) -> Ending:
    return map_members(lambda job, position: job.driver.ending(Run(None, position)), job, position)


@tuned_jit
def _keep(job: Job, chunk: Inputs, ending: Ending) -> Results:
    return map_members(lambda job, own: job.kept(*own), job, (ending, chunk))
