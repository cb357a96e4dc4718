"""The fixed-step driver: one compiled loop, whose memory grows with the saves alone."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.solution import Status
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args, Count, Flag, RightHandSide, State
from jaxrom.integrate.divergence import has_diverged, has_grown, size_of
from jaxrom.integrate.driver import (
    MOST_STEPS,
    AbstractDriver,
    Run,
    RunResult,
    allocate_saves,
    state_itself,
)
from jaxrom.integrate.grid import STEPS_BETWEEN_TESTS, Grid
from jaxrom.integrate.loop_body import Carry, LoopBody, counters_of
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.reversible import Advance, Save, reversible_loop
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.runtime.batch import largest_in_batch
from jaxrom.runtime.derivative import with_derivative_of
from jaxrom.runtime.guards import refusals_as_flags
from jaxrom.runtime.kernel import as_one_kernel
from jaxrom.runtime.members_last import with_members_last
from jaxrom.runtime.shaping import shaped


class FixedPosition(NamedTuple):
    carry: Carry
    saved: Count
    start_size: Float[Array, ""]


class FixedSteps(AbstractDriver):
    grid: Grid
    scheme: AbstractScheme
    output: RightHandSide
    differentiable: bool = eqx.field(static=True)
    checks_divergence: bool = eqx.field(static=True)
    members_last: bool = eqx.field(static=True)  # For a sweep of a small model.

    def begin(self, model: AbstractModel, y0: State, args: Args) -> Run:
        body, grid = self._body(model, args), self.grid
        carry = body.first(y0)
        ys = allocate_saves(body.save(carry, grid.ts[0], grid.lags[0]), len(grid.ts))
        return Run(ys, FixedPosition(carry, jnp.int32(1), size_of(y0)))

    def advance(self, model: AbstractModel, run: Run, args: Args, steps: Count) -> Run:
        return self._forward(*self._pieces(model, args), run, steps)

    def whole(self, model: AbstractModel, y0: State, args: Args) -> RunResult:
        run, (step, save) = self.begin(model, y0, args), self._pieces(model, args)

        def ended(run: Run) -> tuple[RunResult, State, Flag]:
            return self.result(run), self._latest(model, run), self.is_suspect(model, run)

        def forward() -> tuple[RunResult, State, Flag]:
            return ended(self._forward(step, save, run, jnp.int32(MOST_STEPS)))

        def reversible() -> tuple[RunResult, State, Flag]:
            carry, ys = reversible_loop(step, save, run.position.carry, self.grid)
            return ended(Run(ys, run.position._replace(carry=carry)))

        plain = not self.differentiable or self.grid.longest is None
        result, y, suspect = forward() if plain else with_derivative_of(reversible, forward)
        return result._replace(status=self._status(model, y, args, result.status, suspect))

    def is_suspect(self, model: AbstractModel, run: Run) -> Flag:
        if not self.scheme.can_diverge:
            return jnp.array(False)
        middle = start = run.position.start_size
        if self.output is state_itself:
            middle = size_of(index_leaves(run.ys, (len(self.grid.ts) - 1) // 2))
        grown = has_grown(start, middle, size_of(self._latest(model, run)))
        return grown & (run.position.carry.status == 0)

    def checked(self, model: AbstractModel, run: Run, args: Args) -> Count:
        status, suspect = run.position.carry.status, self.is_suspect(model, run)
        return self._status(model, self._latest(model, run), args, status, suspect)

    def result(self, run: Run) -> RunResult:
        carry = run.position.carry
        return RunResult(run.ys, carry.status, self._with_ending(carry.stats))

    def ending(self, status: int, counts: list[int]) -> tuple[Count, dict[str, Array]]:
        """A run's `status` and `stats`, from the leaves of its counters. Nothing is compiled."""
        named = dict(zip(sorted(counters_of(self.scheme)), np.int32(counts), strict=True))  # type: ignore[call-overload, arg-type]
        return jax.device_put((np.int32(status), jax.device_get(self)._with_ending(named)))  # type: ignore[no-any-return]

    def _with_ending(self, counts: dict[str, Count]) -> dict[str, Array]:
        t_reached = self.grid.ts[0] + counts["steps"] * self.grid.dt
        return counts | {"t_reached": t_reached} | self.scheme.signature()

    def done(self, run: Run) -> Float[Array, ""]:
        carry, saved, _ = run.position
        ended = (saved == len(self.grid.ts)) | (carry.status != 0)
        return jnp.where(ended, 1.0, jnp.minimum(carry.taken / self.grid.stops[-1], 0.999))

    @property
    def times(self) -> Float[Array, " times"]:
        return self.grid.ts

    @property
    def takes_tangents(self) -> bool:
        return not self.scheme.explicit

    def synchronised(self, run: Run) -> Run:
        carry, saved, start_size = run.position
        carry = carry._replace(taken=largest_in_batch(carry.taken))
        return Run(run.ys, FixedPosition(carry, largest_in_batch(saved), start_size))

    def _latest(self, model: AbstractModel, run: Run) -> State:
        carry = run.position.carry
        return model.leave(carry.history[0], carry.model_state)

    def _status(
        self, model: AbstractModel, y: State, args: Args, status: Count, suspect: Flag
    ) -> Count:
        if not (self.scheme.can_diverge and self.checks_divergence):
            return status
        point = model, self.scheme, self.grid.ts[-1], self.grid.dt, y, args
        with refusals_as_flags():  # The status holds them already.
            diverged = jax.lax.cond(
                largest_in_batch(suspect), lambda: has_diverged(*point), lambda: jnp.array(False)
            )
        return jnp.where(suspect & diverged, jnp.int32(Status.DIVERGED), status)

    def _body(self, model: AbstractModel, args: Args) -> LoopBody:
        with refusals_as_flags() as refusals:  # An error would need a host callback.
            bound = model.bind(args)
        settings = self.output, self.differentiable, tuple(refusals)
        return LoopBody(bound, self.grid, self.scheme, args, *settings)

    def _pieces(self, model: AbstractModel, args: Args) -> tuple[Advance, Save]:
        """Each is traced once, however many loops hold it."""
        body = self._body(model, args)
        step = shaped(body.step, vector_powers=model.is_sampled)
        return jax.jit(with_members_last(step) if self.members_last else step), jax.jit(body.save)

    def _forward(self, step: Advance, save: Save, run: Run, steps: Count) -> Run:
        taken = run.position.carry.taken
        until = taken + jnp.minimum(steps, MOST_STEPS - taken)
        loop = functools.partial(_loop, step, save, self.grid, until)

        def on_cpu(run: Run) -> Run:
            return as_one_kernel(functools.partial(loop, block=None), run)

        if (block := self.grid.block) is None:
            return on_cpu(run)
        return jax.lax.platform_dependent(
            run, cpu=on_cpu, default=functools.partial(loop, block=block)
        )


def _loop(step: Advance, save: Save, grid: Grid, until: Count, run: Run, block: int | None) -> Run:
    """Step and save until the last time, a failure, or `until` steps in all.

    With a `block`, steps come that many at a time, and those past a saved time are thrown away.
    """
    count = len(grid.ts)

    def alive(carry: Carry) -> Flag:
        return largest_in_batch(carry.status == 0)

    def reach(carry: Carry, stop: Count) -> Carry:
        if block is None:
            return jax.lax.while_loop(lambda c: (c.taken < stop) & alive(c), step, carry)

        def step_if_due(_: Count, carry: Carry) -> Carry:
            return jax.tree.map(
                functools.partial(jnp.where, carry.taken < stop), step(carry), carry
            )

        return jax.lax.fori_loop(0, block, step_if_due, carry)

    def reach_and_save(run: Run) -> Run:
        """A save that has not been reached is written all the same, and again later."""
        carry, saved, start_size = run.position
        index = jnp.minimum(saved, count - 1)
        t, stop, lag = (jax.lax.dynamic_index_in_dim(x, index, keepdims=False) for x in targets)
        carry = reach(carry, jnp.minimum(stop, until))
        ys = jax.tree.map(
            lambda ys, y: jax.lax.dynamic_update_index_in_dim(ys, y, index, 0),
            run.ys,
            save(carry, t, lag),
        )
        return Run(ys, FixedPosition(carry, index + (carry.taken >= stop), start_size))

    def several(run: Run) -> Run:
        repeats = STEPS_BETWEEN_TESTS // (block or 1)
        return jax.lax.fori_loop(0, repeats, lambda _, run: reach_and_save(run), run)

    def goes_on(run: Run) -> Flag:
        carry, saved, _ = run.position
        return (saved < count) & (carry.taken < until) & alive(carry)

    targets = grid.ts, grid.stops, grid.lags
    return jax.lax.while_loop(goes_on, reach_and_save if block is None else several, run)
