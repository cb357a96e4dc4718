"""What `reduce` returns for a `SteadyProblem`."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.automatic.outputs import read_outputs
from jaxrom.automatic.repeated_steady import RepeatedSteady
from jaxrom.automatic.report import Cause, steady_report, steady_verdict
from jaxrom.automatic.steady_model import (
    Estimator,
    Judge,
    NearestStart,
    SteadyModel,
    estimate,
    solve_each,
    solve_one,
)
from jaxrom.automatic.summary import Summary
from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.trees import construct, nan_unless, with_fields
from jaxrom.core.types import Args, RightHandSide
from jaxrom.core.warnings import ExtrapolationWarning, warn
from jaxrom.hyper.reduced_outputs import OutputFunctions, Outputs, ReducedOutputs
from jaxrom.integrate.members import member_of, read_members
from jaxrom.integrate.steady import SteadyState, prepare_steady, warn_of_failure
from jaxrom.integrate.steady_sweep import map_in_groups
from jaxrom.problems.problem import initial_state
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.prepared import LatestCalls
from jaxrom.runtime.stale import cached_traces
from jaxrom.validation.correction import NewtonCorrection, SteadyScales
from jaxrom.validation.ranges import Ranges

_latest = LatestCalls[RepeatedSteady]()


class SteadyReduction(Summary, Kind):
    """A fast steady model, and how well it did. Print it for a report.

    An error is relative to the root-mean-square distance of the training states, or of an output's
    values, from their mean. Each method takes one `args`, or a batch: a list of them, or their
    arrays with members first. What is not listed is as in `Reduction`.

    Attributes:
        error: The worst variable's or output's, at test points that the model was not built from.
        cause: Why `tol` was missed: "basis" or "budget". None if it was met.
        validity: The range of `args` that it was validated on.
        runs: The full solutions that `reduce` made, the tests last. They are not saved.
    """

    rom: AbstractReducedModel
    starts: NearestStart
    tol: float
    error: float
    judged_on: str
    cause: Cause | None
    variable_errors: dict[str, float | None]
    output_errors: dict[str, float | None]
    online_seconds: float
    full_seconds: float
    offline_seconds: float
    validity: Ranges
    scales: SteadyScales
    correction: NewtonCorrection
    reduced_outputs: ReducedOutputs | None
    judges_outputs: bool
    output_functions: OutputFunctions | None = None
    runs: tuple[SteadyState, ...] = ()
    tests: tuple[dict[str, Any], ...] = ()

    @property
    def verdict(self) -> str:
        return steady_verdict(self)

    @property
    def input_names(self) -> list[str]:
        return []

    def steady(self, y0: Any = None, *, args: Args = None) -> SteadyState:
        """The steady state in coordinates, from the nearest training state or the full state `y0`.

        There is an `ExtrapolationWarning` if `args` leaves what was validated. A batch flags each
        such member in `stats["extrapolated"]`.
        """
        call = None if y0 is not None or under_transformation() else _latest.get(self)
        if call is not None and (found := call.again(args)) is not None:
            return found
        self.rom.require_args(args)
        if self.validity.is_batch(args):
            return self._steady_each(y0, args)
        found = self._steady_one(y0, args)
        if departures := " ".join(self.validity.departures(args)):
            warn(f"{departures} See estimate_error, or widen the bounds.", ExtrapolationWarning)
        return found

    def outputs(self, y0: Any = None, ts: Any = None, *, args: Args = None) -> Outputs:
        """The outputs of `steady` by name, NaN where it failed. `ts` is not read."""
        found = self.steady(y0, args=args)
        return _outputs_of(self.required_outputs, found, bool(np.ndim(found.status)))

    def observe(self, t: Any, a: Any, u: Any = None, *, args: Args = None) -> Outputs:
        """The outputs of these coordinates. `t` and `u` are not read."""
        a = self.rom.basis.as_coordinates(a)
        found = SteadyState(a, as_args(args), jnp.int32(0), {})
        return _outputs_of(self.required_outputs, found, False)

    @cached_traces()
    def estimate_error(
        self, y0: Any = None, ts: Any = None, *, args: Args = None
    ) -> Float[Array, "*members"]:
        """The error of `steady`, from one Newton step of the full model. `ts` is not read.

        It costs a few rates and sparse solves with factors that are kept, and is inf after a
        failure. It has no derivative.
        """
        if self.judges_outputs and self.output_functions is None:
            raise TypeError(
                "This estimate is of the outputs, and files hold no code. Load the model with "
                "load(path, rhs, outputs={name: f})."
            )
        self.rom.require_args(args)
        is_batch = self.validity.is_batch(args)
        found = self._solve_each(y0, args)[0] if is_batch else self._steady_one(y0, args)
        correction, outputs = self.correction, self.reduced_outputs
        full, settings = prepare_steady(self.rom.full_model, correction.y, correction.args)
        judge = Judge(self.scales, outputs, self.output_functions if self.judges_outputs else None)
        estimator = Estimator(judge, correction, full, settings)
        return _estimates(estimator, self.rom, found, is_batch)

    def saved(self) -> dict[str, Any]:
        validity = dataclasses.asdict(self.validity)
        return super().saved() | {"runs": (), "validity": validity, "output_functions": None}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        validity = Ranges.restore(jax.device_get(saved["validity"]))
        return construct(cls, **(saved | {"validity": validity}))

    def with_code(self, rhs: RightHandSide | None, outputs: OutputFunctions | None) -> Self:
        """What `load` makes of its `rhs` and its `outputs`."""
        if self.reduced_outputs is None or outputs is None:
            return self
        functions = read_outputs(outputs)
        reduced = self.reduced_outputs.with_functions(functions, self.rom.basis)
        has_all = functions.keys() >= reduced.outputs.keys()
        return with_fields(
            self, reduced_outputs=reduced, output_functions=functions if has_all else None
        )

    def _steady_one(self, y0: Any, args: Args) -> SteadyState:
        model, args = SteadyModel(self.rom, self.starts), as_args(args)
        guess = None if y0 is None else self.rom.basis.encode(initial_state(y0, args))
        if under_transformation():
            found = solve_one(model, args, True, guess)
        else:
            call = RepeatedSteady(model, self.validity.holds, args, guess)
            found = _latest.keep(self, None, call)(args, guess)
        if not is_traced(found.status):
            warn_of_failure(found)
        return found

    def _solve_each(self, y0: Any, args: Args) -> tuple[SteadyState, dict[str, Any]]:
        if y0 is not None:
            raise ValueError("A batch starts from the nearest training states. Leave y0 out.")
        _, batch, _ = read_members(self.rom, {"args": args, "tau": None}, "args")
        model = SteadyModel(self.rom, self.starts)
        return solve_each(model, batch["args"], under_transformation()), batch

    def _steady_each(self, y0: Any, args: Args) -> SteadyState:
        found, batch = self._solve_each(y0, args)
        count = len(found.status)
        outside = ~self.validity.holds(batch["args"]) | np.zeros(count, bool)
        if not is_traced(outside) and outside.any():
            first = int(outside.argmax())
            departures = " ".join(self.validity.departures(member_of(batch, first)["args"]))
            warn(
                f"{outside.sum()} of {count} members leave what was validated: see "
                f'stats["extrapolated"]. In member {first}, {departures}',
                ExtrapolationWarning,
            )
        return with_fields(found, stats=found.stats | {"extrapolated": outside})

    def __repr__(self) -> str:
        return steady_report(self)


@tuned_jit
def _outputs_of(outputs: ReducedOutputs, found: SteadyState, is_batch: bool) -> Outputs:
    def one(own: SteadyState) -> Outputs:
        return nan_unless(own.ok, outputs(jnp.zeros(()), own.y, own.args))  # type: ignore[no-any-return]

    return map_in_groups(one, found, 256) if is_batch else one(found)  # type: ignore[no-any-return]


@tuned_jit
def _estimates(estimator: Estimator, rom: Any, found: SteadyState, is_batch: bool) -> Array:
    def one(own: SteadyState) -> Array:
        return estimate(estimator, rom, own)[0]

    return map_in_groups(one, found, 1) if is_batch else one(found)  # type: ignore[no-any-return]
