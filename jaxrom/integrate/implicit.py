"""Implicit multistep schemes. Each makes the residual of a `Formula` small at every step."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, PyTree

from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.core.trees import as_real_vector, combine, stop_gradient, subtract
from jaxrom.core.types import Args
from jaxrom.integrate.mass import sizes_in
from jaxrom.integrate.model import KEPT, AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step, Stepped
from jaxrom.nonlinear import gauss_newton, lagged, newton
from jaxrom.nonlinear.descent import Equations, Settings, default_rtol
from jaxrom.nonlinear.implicit_derivative import with_implicit_derivative
from jaxrom.runtime.stale import watched


class Formula(NamedTuple):
    """r(u) = M (u − Σⱼ cⱼ uⁿ⁻ʲ) − Δt (α R(tⁿ⁺¹, u) + β R(tⁿ, uⁿ)), for j = 0, 1, 2."""

    alpha: float
    beta: float
    c: tuple[float, float, float]


_IMPLICIT_EULER = Formula(1, 0, (1, 0, 0))
_CRANK_NICOLSON = Formula(1 / 2, 1 / 2, (1, 0, 0))
_BDF2 = Formula(2 / 3, 0, (4 / 3, -1 / 3, 0))
_BDF3 = Formula(6 / 11, 0, (18 / 11, -9 / 11, 2 / 11))


class AbstractImplicitScheme(AbstractScheme):
    """An implicit scheme, solved by Newton's method, or by Gauss–Newton for LSPG.

    Attributes:
        solver: "dense" forms the Jacobian; "krylov" only applies it (GMRES, or CG for LSPG);
            "auto" takes the one that is faster for the number of unknowns, and gives LSPG's CG
            a dense preconditioner that is formed once in many steps. A large `DAE` gets sparse
            factors.
        rtol: The tolerance, relative to how far the step moves each variable. The default is
            1e-8, or 1e-4 in single precision.
        max_iterations: The limit on trial points in one step.
        preconditioner: For "krylov": `preconditioner(t, y, args, gamma, v)`, linear in `v` and
            close to (I − γJ)⁻¹v. For LSPG it stands for the inverse of the normal matrix instead.
    """

    solver: Literal["auto", "dense", "krylov"] = eqx.field(default="auto", static=True)
    rtol: float | None = eqx.field(default=None, static=True)
    max_iterations: int = eqx.field(default=200, static=True)
    preconditioner: Callable[..., PyTree] | None = None

    # The formula for the first step, the second and so on; the last serves all later steps.
    formulas: ClassVar[tuple[Formula, ...]]
    # BDF3 reads three states, and the first guess of every scheme extrapolates from them.
    history_length: ClassVar[int] = 3
    iterates: ClassVar[bool] = True
    has_residual: ClassVar[bool] = True
    takes_mass: ClassVar[bool] = True

    def __check_init__(self) -> None:
        one_of(self.solver, ("auto", "dense", "krylov"), "solver")
        positive_integer(self.max_iterations, "max_iterations")
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, such as 1e-8, not {self.rtol}.")
        if self.solver == "dense" and self.preconditioner is not None:
            raise ValueError('A preconditioner is for solver="krylov"; the dense solver is exact.')

    def start(self, model: AbstractModel, step: Step, args: Args) -> Float[Array, "n n"] | None:
        """Room for the lagged preconditioner of a least-squares model, if it is to have one."""
        start, _ = as_real_vector(step.history[0])
        left_to_us = self.solver == "auto" and self.preconditioner is None
        if model.least_squares and left_to_us and not self._settings(start, model).dense:
            return lagged.placeholder(start)
        return None

    def step(self, model: AbstractModel, step: Step, args: Args) -> Stepped:
        method = gauss_newton if model.least_squares else newton
        # The iteration is never differentiated, so it runs on copies that carry no tangents.
        frozen_scheme, frozen_model, frozen_step, frozen_args = stop_gradient(
            (self, model, step, args)
        )
        equations = frozen_scheme._equations(frozen_model, frozen_step, frozen_args)
        inverse = None
        if step.carried is not None:
            inverse = lagged.refreshed(frozen_step.carried, equations, step.number)
            equations = lagged.preconditioned(equations, inverse)
        settings = self._settings(equations.start, model)
        if model.has_mass and not model.least_squares:
            sizes = sizes_in(model, step.history[0])
            root, convergence = stop_gradient(newton.solve_damped(equations, sizes, settings))
        else:
            root, convergence = stop_gradient(method.solve(equations, settings))
        root = jnp.where(convergence.converged, root, jnp.nan)
        if step.differentiable:
            live = self._equations(model, step, args)
            live = live if inverse is None else lagged.preconditioned(live, inverse)
            root = with_implicit_derivative(
                method.condition(live), checkpoint_name(root, KEPT), live.precondition, settings
            )
        return Stepped(as_real_vector(step.history[0])[1](root), convergence, inverse)

    def residual(
        self, model: AbstractModel, step: Step, args: Args
    ) -> tuple[Callable[[PyTree], PyTree], PyTree]:
        """The step's residual as a function of the new state, and the old state on its rows."""
        alpha, beta, *c = self._coefficients(step)
        # All is measured from the latest state, as the cⱼ sum to 1, so that a change that is small
        # beside the state keeps its digits. Each state is lifted by itself: a lift may be curved.
        lift = functools.partial(model.times_mass, args=args) if model.has_mass else model.lift
        latest = lift(step.history[0])
        read = [j for j in (1, 2) if any(formula.c[j] for formula in self.formulas)]
        weights = [c[j] for j in read]
        terms = [subtract(lift(step.history[j]), latest) for j in read]
        if any(formula.beta for formula in self.formulas):
            weights.append(beta * step.dt)
            terms.append(model.lift_and_rate(step.t, step.history[0], args)[1])
        known = combine(weights, terms) if terms else jax.tree.map(jnp.zeros_like, latest)

        def residual(y: PyTree) -> PyTree:
            state, rate = model.lift_and_rate(step.t + step.dt, y, args)
            state = lift(y) if model.has_mass else state
            return combine((1, -1, -alpha * step.dt), (subtract(state, latest), known, rate))

        return residual, latest

    def _equations(self, model: AbstractModel, step: Step, args: Args) -> Equations:
        """The step as the solvers take it: on real vectors."""
        start, restore = as_real_vector(step.history[0])
        residual_of_state, known = self.residual(model, step, args)
        known_vector, restore_residual = as_real_vector(known)
        t, gamma = step.t + step.dt, self._coefficients(step)[0] * step.dt

        def residual(x: Array) -> Array:
            return as_real_vector(residual_of_state(restore(x)))[0]

        def metric(r: Array) -> Array:
            return as_real_vector(model.metric(restore_residual(r)))[0]

        def precondition(x: Array, v: Array) -> Array:
            if self.preconditioner is None:
                return v
            change = watched(self.preconditioner, t, restore(x), args, gamma, restore(v))
            return as_real_vector(change)[0].astype(v.dtype)

        def typical_sizes(values: Array) -> Array | None:
            if (sizes := model.typical_sizes(restore(values))) is None:
                return None
            return as_real_vector(jax.tree.map(_in_both_parts, sizes, step.history[0]))[0]

        guess = _extrapolate(*(as_real_vector(y)[0] for y in step.history[:3]))
        return Equations(residual, metric, precondition, typical_sizes, known_vector, start, guess)

    def _coefficients(self, step: Step) -> Any:
        table = [(formula.alpha, formula.beta, *formula.c) for formula in self.formulas]
        if len(table) == 1:
            return table[0]
        return jnp.array(table)[jnp.minimum(step.number, len(table) - 1)]

    def _settings(self, start: Float[Array, " n"], model: AbstractModel) -> Settings:
        small = start.size <= model.dense_limit and self.preconditioner is None
        dense = small if self.solver == "auto" else self.solver == "dense"
        sparsity = model.sparsity if self.solver == "auto" and not self.preconditioner else None
        rtol = self.rtol or default_rtol(start)
        return Settings(dense, rtol, self.max_iterations, sparsity, model.exact_jacobian)


def _in_both_parts(sizes: Array, like: Array) -> Array:
    return (sizes * (1 + 1j) if jnp.iscomplexobj(like) else sizes).astype(like.dtype)


def _extrapolate(latest: Array, previous: Array, oldest: Array) -> Array:
    """Along a parabola where the path is smooth. After a sudden change that would overshoot, and
    could lead to another root."""
    change = latest - previous
    bend = change - (previous - oldest)
    smooth = jnp.linalg.norm(bend) < 0.9 * jnp.linalg.norm(change)
    return jnp.where(smooth, latest + (change + bend), latest)


class ImplicitEuler(AbstractImplicitScheme):
    """The implicit Euler scheme, of order 1. See `AbstractImplicitScheme` for its options."""

    order: ClassVar[int] = 1
    formulas: ClassVar[tuple[Formula, ...]] = (_IMPLICIT_EULER,)
    restartable: ClassVar[bool] = True


class CrankNicolson(AbstractImplicitScheme):
    """The trapezoidal rule, of order 2. See `AbstractImplicitScheme` for its options."""

    order: ClassVar[int] = 2
    formulas: ClassVar[tuple[Formula, ...]] = (_CRANK_NICOLSON,)
    reads_constraints: ClassVar[bool] = True
    restartable: ClassVar[bool] = True


class BDF2(AbstractImplicitScheme):
    """The backward difference formula of order 2. One implicit Euler step starts it."""

    order: ClassVar[int] = 2
    formulas: ClassVar[tuple[Formula, ...]] = (_IMPLICIT_EULER, _BDF2)


class BDF3(AbstractImplicitScheme):
    """The backward difference formula of order 3.

    Crank–Nicolson and BDF2 start it: their local errors are O(Δt³), so the order is kept.
    """

    order: ClassVar[int] = 3
    formulas: ClassVar[tuple[Formula, ...]] = (_CRANK_NICOLSON, _BDF2, _BDF3)
