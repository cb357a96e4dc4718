"""A diffrax solver as a scheme with a fixed step.

diffrax's own fixed step can miscount by one and shortens the last step, and its list of given
steps takes memory for each.
"""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Flag, State, Time
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step, Stepped
from jaxrom.nonlinear.descent import Convergence
from jaxrom.runtime.rhs import evaluate


class _Carried(NamedTuple):
    solver_state: Any
    dense_info: Any  # What the solver interpolates its last step from.
    has_stepped: Flag


class _DiffraxScheme(AbstractScheme):
    solver: diffrax.AbstractSolver

    history_length: ClassVar[int] = 2

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    @property
    def points(self) -> int:
        return 1

    def start(self, model: AbstractModel, step: Step, args: Args) -> _Carried:
        solver, span = self._solver(step), (step.t, step.t + step.dt, step.history[0], args)
        state = solver.init(term_of(model), *span)
        shapes = jax.eval_shape(lambda: solver.step(term_of(model), *span, state, False)[2])
        return _Carried(state, jax.tree.map(jnp.zeros_like, shapes), jnp.array(False))

    def step(self, model: AbstractModel, step: Step, args: Args) -> Stepped:
        span = step.t, step.t + step.dt, step.history[0], args
        y, _, dense_info, state, result = self._solver(step).step(
            term_of(model), *span, step.carried.solver_state, False
        )
        y = jax.tree.map(lambda new, old: new.astype(old.dtype), y, step.history[0])
        solved = jnp.asarray(result == diffrax.RESULTS.successful)
        convergence = Convergence(solved, jnp.array(False), jnp.int32(0))
        return Stepped(y, convergence, _Carried(state, dense_info, jnp.array(True)))

    def interpolate(self, latest: tuple[State, ...], carried: _Carried, lag: Time) -> State:
        # diffrax keeps each stage times Δt, so any unit of time serves.
        ends = {"t0": jnp.zeros_like(lag), "t1": jnp.ones_like(lag)}
        dense = self.solver.interpolation_cls(**ends, **carried.dense_info).evaluate(1 - lag)
        linear = super().interpolate(latest, carried, lag)
        own = carried.has_stepped & (lag != 0)
        return jax.tree.map(lambda x, y: jnp.where(own, x.astype(y.dtype), y), dense, linear)

    def _solver(self, step: Step) -> diffrax.AbstractSolver:
        solver: Any = self.solver
        if getattr(solver, "scan_kind", "") is None:  # The default allows no forward mode.
            solver = with_fields(solver, scan_kind="bounded" if step.differentiable else "lax")
        finder = getattr(solver, "root_finder", None)
        if finder is None or isinstance(finder.rtol, float) or eqx.is_array(finder.rtol):
            return solver
        # An implicit solver takes its tolerances from a controller, and here there is none.
        eps = jnp.finfo(jnp.result_type(*jax.tree.leaves(step.history[0]))).eps
        tolerance = float(eps) ** 0.5
        return with_fields(solver, root_finder=diffrax.VeryChord(rtol=tolerance, atol=tolerance))


def as_scheme(scheme: AbstractScheme | diffrax.AbstractSolver) -> AbstractScheme:
    return scheme if isinstance(scheme, AbstractScheme) else _DiffraxScheme(scheme)


def term_of(model: AbstractModel) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, args: evaluate(model, t, y, args))
