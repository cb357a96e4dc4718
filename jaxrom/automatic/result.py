"""What `reduce` returns."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.automatic.batch import Members, has_lists
from jaxrom.automatic.constraints import AlgebraicGuess
from jaxrom.automatic.control import StateSpace, linearized, observed, one_step
from jaxrom.automatic.operating_point import PointReader, signal_shapes
from jaxrom.automatic.outputs import read_outputs
from jaxrom.automatic.report import Cause, report, verdict
from jaxrom.automatic.starts import RunStarts
from jaxrom.automatic.summary import Summary
from jaxrom.automatic.warm import WarmCall
from jaxrom.basis import Basis
from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.signal import scalar_names
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct, with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.core.warnings import ExtrapolationWarning, warn
from jaxrom.hyper.reduced_outputs import OutputFunctions, Outputs, ReducedOutputs, along_path
from jaxrom.integrate.failure import SolveError
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.signal_check import warn_of_signals
from jaxrom.integrate.solve import solve
from jaxrom.integrate.steady import SteadyState, steady
from jaxrom.integrate.sweep import sweep
from jaxrom.problems.problem import initial_state
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.prepared import PreparedFor
from jaxrom.validation.defect import DefectCheck, Finding, SteppedModel
from jaxrom.validation.domain import Unrecorded, Validity
from jaxrom.validation.estimate import Companion, Paths, widened, worst_error
from jaxrom.validation.numbers import on_host
from jaxrom.validation.outputs import OutputEstimator, worst_output_error
from jaxrom.validation.start import Start, encode_start

_REMEDY = "Add full runs that cover it to the data, and reduce again."
_UNSEEN = "So this call brings in something that training never showed, and its error is unknown."

# The estimates of some calls, and the worst defect of each.
Estimate = tuple[Float[Array, "*members"], Finding | None]

_one_step, _observed, _along = PreparedFor(one_step), PreparedFor(observed), PreparedFor(along_path)


class Reduction(Summary, Kind):
    """A fast model with its step and scheme, and how well it did. Print it for a report.

    Attributes:
        error: The worst variable's largest fluctuation error on the data that was held out.
        training_error: The same on the data that `rom` was fitted to.
        judged_on: Which data was held out.
        refitted: Whether `rom` was then fitted again, to all the data and with the same settings.
            `error` is that of the model before.
        cause: Why `tol` was missed: "basis", "closure", "sampling", "step", "budget", "mismatch"
            or "chaos". None if it was met.
        evidence: For the last two, what showed it.
        operations: The count for one solve, by which the models were ranked.
        online_seconds: The time of one reduced solve, warm, over the times of the data, and
            without encoding or decoding.
        full_seconds: The time of one full solve. From data alone it is NaN, as is `speedup`.
        baseline: How the full model was run for that.
        offline_seconds: The time that `reduce` took, compiling included.
        variable_errors: `error` for each variable, by name. None for one that never moves.
        projection_error: The least error that any basis from this data allows.
        trained: Whether `rom` was fitted to the data through the solver, at `dt` and by `scheme`.
        validity: The `args`, times and initial states that it was validated on.
        companion: The richer model behind `estimate_error`.
        defect_check: The defects of the training runs, with which that compares a call's.
        full_model: For a learned `rom`, which holds none, the one that the check asks.
        starts: For a learned `rom`, the times of its runs and their first states.
        spline_error: For a learned `rom`, the `error` of a cubic spline through the runs over their
            parameters, if they share their times.
        output_errors: The held-out error of each output, by name. With `judge="outputs"` the worst
            of these is `error`, and `variable_errors` are only reported.
        reduced_outputs: The outputs as functions of the coordinates.
        output_estimator: With `judge="outputs"`, what `estimate_error` adds to their gap.
        algebraic_guess: For a `DAE`, what stands for the part of `y0` that its constraints fix.
        runs: The full runs that `reduce(problem)` made, in order. They are not saved.
        tests: For each of those that first served as a test of the model of its round: its
            "candidate" number in `train_args`, the "estimate" and the true "error".
    """

    rom: AbstractReducedModel
    dt: float
    scheme: AbstractScheme
    tol: float
    error: float
    training_error: float
    judged_on: str
    cause: Cause | None
    online_seconds: float
    full_seconds: float
    baseline: str
    offline_seconds: float
    # Earlier releases saved only some of these.
    variable_errors: dict[str, float | None] | None = None
    projection_error: float | None = None
    validity: Validity | None = None
    companion: Companion | None = None
    runs: tuple[Solution, ...] = ()
    tests: tuple[dict[str, Any], ...] = ()
    trained: bool = False
    refitted: bool = False
    evidence: str = ""
    defect_check: DefectCheck | None = None
    full_model: RightHandSide | None = None
    starts: RunStarts | None = None
    spline_error: float | None = None
    operations: float | None = None
    output_errors: dict[str, float | None] | None = None
    reduced_outputs: ReducedOutputs | None = None
    output_estimator: OutputEstimator | None = None
    algebraic_guess: AlgebraicGuess | None = None

    @property
    def verdict(self) -> str:
        return verdict(self)

    @property
    def input_names(self) -> list[str]:
        """One for each scalar of the signals in `args`, in pytree order."""
        return scalar_names(signal_shapes(self.validity))

    def solve(self, y0: PyTree, ts: Any, **options: Any) -> Solution:
        """Run the model from the full state `y0`, or `y0(args)`. Options go to `jaxrom.solve`.

        The result is in reduced coordinates, which `rom.basis.decode` turns into states. There is
        an `ExtrapolationWarning` if `y0`, `ts` or `args=` leaves what was validated. Values that
        `jit`, `vmap` or `grad` trace are not checked.
        """
        start = _one_start(self.rom.basis, self.with_guess(y0), options.get("args"))
        solution = None
        if self.operations and options.keys() <= {"args", "throw"} and not under_transformation():
            solution, is_usual = WarmCall.of(self, ts).solve(self, start, options.get("args"))
            if solution is not None and is_usual:
                return solution
        ts, options["args"] = read_times(ts), as_args(options.get("args"))
        departures = " ".join(self._limits.departures(start, ts, options["args"]))
        try:
            if solution is None:
                solution = solve(self.rom, start.coordinates, ts, **self._stepping | options)
            else:
                warn_of_signals(options["args"], ts, self.dt)
        except SolveError as error:
            if not departures or error.solution is None:
                raise
            reached = float(jax.lax.stop_gradient(error.solution.stats["t_reached"]))
            raise SolveError(
                f"The model failed after t = {reached:.6g}. The likely cause is that this call is "
                f"outside what was validated: {departures} {_REMEDY} With throw=False, solve "
                "returns a status and the good steps instead.",
                error.solution,
            ) from None
        if options.get("save") is None:
            departures = departures or " ".join(self._limits.departures_of_path(ts, solution.ys))
        # Only now, as a call that the model refuses has a better message of its own.
        if departures:
            warn(f"{departures} See estimate_error. {_REMEDY}", ExtrapolationWarning)
        return solution

    def outputs(self, y0: PyTree, ts: Any, **options: Any) -> Outputs:
        """The outputs of `solve` by name, with time first. The state is never decoded."""
        outputs, run = self.required_outputs, self.solve(y0, ts, **options)
        return _along(self, lambda: outputs, run.ts, run.ys, run.args)

    def steady(self, y0: PyTree = None, *, args: Args = None) -> SteadyState:
        """Coordinates at which the model is at rest, from the full state `y0` or the data's mean.

        It was validated on its runs, and so on this state only if they came near it.
        """
        basis = self.rom.basis
        y0 = basis.center if y0 is None else self.with_guess(y0)
        if departures := self.validity and self.validity.args.departures(as_args(args)):
            warn(f"{' '.join(departures)} {_REMEDY}", ExtrapolationWarning)
        return steady(self.rom, _one_start(basis, y0, args).coordinates, args=args)

    def with_guess(self, y0: Any) -> Any:
        """`y0` as the model starts from it. Only that of a `DAE` changes."""
        return y0 if self.algebraic_guess is None else self.algebraic_guess(y0)

    def step(self, t: Any, a: Any, u: Any = None, *, args: Args = None) -> Coordinates:
        """The coordinates after one step of `dt`, with the signals held at `u`.

        Nothing is checked against what was validated, and a step that fails gives NaN or inf.

        Args:
            t: The time at the start of the step.
            a: The coordinates then, such as `rom.basis.encode(y0)`.
            u: An array in the order of `input_names`, or a dict by those or the signals' names.
            args: As for `solve`, but the signals' own values are not read. It may be left out if
                nothing else differs between the training runs.
        """
        point = (reader := PointReader.of(self)).read(t, a, u, args)
        return _one_step(self, lambda: reader.plant_for(point, None).with_one_step(), *point)

    def observe(self, t: Any, a: Any, u: Any = None, *, args: Args = None) -> Outputs:
        """The outputs at one point, by name. The arguments are `step`'s."""
        point = (reader := PointReader.of(self)).read(t, a, u, args)
        return _observed(self, lambda: reader.plant_for(point, self.required_outputs), *point)

    def linearize(
        self, t: Any, a: Any, u: Any = None, *, args: Args = None, discrete: bool = False
    ) -> StateSpace:
        """The matrices A, B, C and D at one point. The other arguments are `step`'s.

        The columns of B and D follow `input_names`, and the rows of C and D `output_names`. In
        continuous time, the algebraic coordinates of a `DAE` are eliminated, so A is smaller.

        Args:
            discrete: Whether A and B are those of one `step`, in place of those of ȧ.
        """
        point = (reader := PointReader.of(self)).read(t, a, u, args)
        return linearized(reader.plant_for(point, self.reduced_outputs), *point, bool(discrete))

    def sweep(
        self,
        y0: PyTree,
        ts: Any,
        *,
        args: Args = None,
        over: str | Sequence[str] = "args",
        **options: Any,
    ) -> Solution:
        """`jaxrom.sweep` of the model from full states, or from `y0(args)` for each member.

        The result's `stats["extrapolated"]` flags each member that leaves what was validated, under
        `jit` too. One `ExtrapolationWarning` counts them.
        """
        y0 = self.with_guess(y0)
        members = Members.read(self.rom, self.rom.basis, y0, args, over, options.get("tau"))
        ts, options = read_times(ts), self._stepping | options
        a0 = members.start.coordinates
        runs = sweep(self.rom, a0, ts, args=members.args, over=members.over, **options)
        inside = self._limits.holds(members.start, ts, members.args)
        keeps_states = options.get("save") is None and options.get("keep") is None
        inside = on_host(inside & self._limits.holds_path(runs.ys) if keeps_states else inside)
        outside = ~inside | np.zeros(members.size, bool)
        if not is_traced(outside) and outside.any():
            start, own = members.pick(first := int(outside.argmax()))
            found = self._limits.departures(start, ts, own)
            departures = " ".join(found or self._limits.departures_of_path(ts, runs.ys[first]))
            warn(
                f"{outside.sum()} of {members.size} members leave what was validated: see "
                f'stats["extrapolated"]. In member {first}, {departures}',
                ExtrapolationWarning,
            )
        return with_fields(runs, stats=runs.stats | {"extrapolated": outside})

    def estimate_error(
        self, y0: PyTree, ts: Any, *, args: Args = None, over: str | Sequence[str] | None = None
    ) -> Float[Array, "*members"]:
        """The worst variable's fluctuation error of `solve`, estimated with no full solve.

        With `judge="outputs"`, it is that of the worst output.

        It is about ‖ũ − û‖ / ‖û − mean(û)‖, where û is the solution of a richer model, the
        `companion`. It is infinite if either model fails. It is an estimate, and no bound.

        Both models come from the same snapshots, so the full model is asked too, at nine states. If
        its rates differ from the model's far more than in training, the estimate is infinite, with
        an `ExtrapolationWarning` that names the variable. A learned model that has no full model,
        as when it was loaded with none, cannot make that check.

        ```python
        best.estimate_error(y0, ts, args=0.3)                # one number
        best.estimate_error(y0, ts, args=[0.1, 0.2, 0.3])    # one for each
        ```

        Args:
            y0: A full state, or a function of `args` that gives one.
            ts: The times over which to measure the error.
            args: One `args`, or a batch: a list of them, or their arrays with members first.
            over: What has a batch axis, as in `sweep`: "args", "y0" or both. The default is "args"
                if that has an axis more than in training.
        """
        if self.companion is None or self.validity is None:
            raise ValueError(
                "This model has no error estimate, as it was saved by a release that made none. "
                "Call reduce again to get one."
            )
        if len(ts := read_times(ts)) < 2 or (not is_traced(ts) and ts[0] == ts[-1]):
            raise ValueError("A fluctuation error needs at least two different times in ts.")
        y0 = self.with_guess(y0)
        if over is None and self.validity.is_batch(args):
            over = "args"
        if (
            over == "args"
            and isinstance(args, list)
            and args
            and has_lists(self.rom.reference.args)
        ):
            # A sweep would turn each list into an array, which this model was not built for.
            return self._reported([self._estimate_one(y0, ts, each) for each in args]).ravel()
        if over is None:
            return self._reported([self._estimate_one(y0, ts, args)])
        members = Members.read(self.rom, self._larger_basis, y0, args, over)
        return self._reported([self._estimate_part(part, ts) for part in members.parts()])

    def saved(self) -> dict[str, Any]:
        """The full runs are large, and the cache has them. The full model is code."""
        validity = self.validity and dataclasses.asdict(self.validity)
        return super().saved() | {"runs": (), "validity": validity, "full_model": None}

    def with_code(self, rhs: RightHandSide | None, outputs: OutputFunctions | None) -> Self:
        """What `load` makes of its `rhs` and its `outputs`."""
        reduced = self.reduced_outputs
        if reduced is not None and outputs is not None:
            reduced = reduced.with_functions(read_outputs(outputs), self._larger_basis)
        full_model = None if self.rom.needs_rhs else rhs
        return with_fields(self, full_model=full_model, reduced_outputs=reduced)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        validity = saved["validity"] and Validity.restore(saved["validity"])
        return construct(cls, **(saved | {"validity": validity}))

    @property
    def _limits(self) -> Validity | Unrecorded:
        return self.validity or Unrecorded(self.tol)

    @property
    def _stepping(self) -> dict[str, Any]:
        return {"dt": self.dt, "scheme": self.scheme}

    @property
    def _larger_basis(self) -> Basis:
        assert self.companion is not None
        return larger_basis(self.rom, self.companion.rom)

    @property
    def _stepped(self) -> SteppedModel:
        rhs = self.rom.full_model if self.rom.needs_rhs else self.full_model
        return SteppedModel(self.rom, self.dt, self.scheme, rhs)

    def _estimate_one(self, y0: PyTree, ts: Any, args: Args) -> Estimate:
        y0, args = initial_state(y0, args), as_args(args)
        start = _one_start(self._larger_basis, y0, args)
        error, path = self._gap(start, ts, args, functools.partial(solve, throw=False), False)
        check = self.defect_check
        return error, None if check is None else check.examine(self._stepped, y0, ts, path, args)

    def _estimate_part(self, part: Members, ts: Any) -> Estimate:
        error, paths = self._gap(part.start, ts, part.args, part.sweep, "args" in part.over)
        check, y0, args = self.defect_check, part.initial_states(), part.args
        if check is None:
            return error, None
        return error, check.examine_each(self._stepped, y0, ts, paths, args, part.over)

    def _gap(
        self, start: Start, ts: Any, args: Args, run: Callable[..., Solution], batched_args: bool
    ) -> tuple[Float[Array, "*members"], Paths]:
        """The estimate from the companion alone, and the model's own solution."""

        def path(model: Reduction | Companion) -> Array:
            a0 = on_host(start.coordinates)[..., : model.rom.basis.rank]
            return run(model.rom, a0, ts, dt=model.dt, scheme=model.scheme, args=args).ys

        companion, own = self.companion, path(self)
        assert companion is not None
        trusted = self._limits.holds(start, ts, args) if companion.blind else np.array(True)
        richer = path(companion)
        if self.output_estimator is None:
            if self.rom.has_mass:  # What a consistent start changes is not lost.
                start = start._replace(
                    coordinates=widened(richer, self._larger_basis.rank)[..., 0, :]
                )
            return worst_error(companion.gauge, start, own, richer, trusted), own
        paths, outputs = (own, richer), self.required_outputs
        inputs = jnp.asarray(ts), paths, as_args(args), trusted, batched_args
        return worst_output_error(self.output_estimator, outputs, *inputs), own

    def _reported(self, parts: list[Estimate]) -> Float[Array, "*members"]:
        """The parts joined, and infinite with a warning where the defect check fails."""
        xp: Any = jnp if is_traced(parts) else np
        errors, found = parts[0]
        if len(parts) > 1:
            errors, found = jax.tree.map(lambda *xs: xp.hstack(xs), *parts)
        if self.defect_check is None or found is None:
            return jnp.asarray(errors)
        failed = self.defect_check.fails(found, errors)
        if xp is np and failed.any():
            first = int(np.argmax(failed))
            what = self.defect_check.describe(jax.tree.map(lambda x: np.ravel(x)[first], found))
            where = f"{failed.sum()} of {failed.size} members fail. In member {first}: "
            warn(f"{where * np.ndim(failed)}{what} {_UNSEEN} {_REMEDY}", ExtrapolationWarning)
        return jnp.asarray(xp.where(failed, np.inf, errors))

    def __repr__(self) -> str:
        return report(self)


def larger_basis(*roms: AbstractReducedModel) -> Basis:
    return max((rom.basis for rom in roms), key=lambda basis: basis.rank)


def _one_start(basis: Basis, y0: Any, args: Args) -> Start:
    start = encode_start(basis, initial_state(y0, args))
    if start.lost.ndim:
        raise ValueError(
            f"y0 is a batch of states, of shape {start.lost.shape}. Give sweep or estimate_error "
            'over="y0" for that.'
        )
    return start
