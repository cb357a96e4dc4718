"""`steady`: a state at which a full or a reduced model is at rest."""

import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import as_args, is_traced, one_of, positive_integer, read_initial_state
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Status
from jaxrom.core.trees import as_real_vector, construct, describe, stop_gradient
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.core.warnings import ToleranceWarning, warn
from jaxrom.dynamics import as_rhs
from jaxrom.dynamics.dae import DAE
from jaxrom.integrate.dae_model import DAEModel
from jaxrom.integrate.linear_solvers import dense_limit, sparsity_of
from jaxrom.integrate.mass import root_problem
from jaxrom.integrate.model import AbstractModel, as_model
from jaxrom.nonlinear.affine import solve_affine
from jaxrom.nonlinear.damped import Root, RootProblem, find_root
from jaxrom.nonlinear.descent import Settings, default_rtol
from jaxrom.nonlinear.implicit_derivative import with_implicit_derivative
from jaxrom.nonlinear.sparse_lu import release_factors
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import cached_traces


class SteadyState(Kind):
    """What `steady` found. A batch has members first, and `found[i]` is one of them.

    Attributes:
        y: The steady state, or after a failure the state with the smallest residual.
        args: The parameters passed to the right-hand side.
        status: A `Status` code.
        stats: The `iterations`, the root mean square of the `residual`, the relative `step` that
            was left, and whether the Jacobian is `singular`.
    """

    y: PyTree[Array]
    args: Args
    status: Int[Array, "*members"]
    stats: dict[str, Array]

    @property
    def ok(self) -> Bool[Array, "*members"]:
        """Whether the residual and the last step are both small, in every variable."""
        return self.status == int(Status.OK)

    def __getitem__(self, members: Any) -> "SteadyState":
        if not np.ndim(self.status):
            raise TypeError("This is one steady state, and no batch. Its state is .y.")
        return map_arrays(lambda array: array[members], self)  # type: ignore[no-any-return]

    def __iter__(self) -> Any:
        return (self[member] for member in range(len(self[:].status)))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status):
            return eqx.tree_pformat(self)
        if np.ndim(self.status):
            return f"SteadyState({np.size(self.status)} members, {np.sum(~self.ok)} failed)"
        ending = "ok" if self.ok else "not ok"
        return f"SteadyState({describe(self.y)}, {ending}, residual {self.stats['residual']:.3g})"


@cached_traces()
def steady(
    rhs: RightHandSide,
    y0: PyTree,
    *,
    args: Args = None,
    rtol: float | None = None,
    max_iterations: int = 200,
    solver: Literal["auto", "dense", "krylov"] = "auto",
) -> SteadyState:
    """Solve rhs(0, y, args) = 0 from the guess `y0`: by damped Newton, and then in pseudo-time.

    A failure raises nothing, so read `.ok`; outside `jit` there is a warning too. Derivatives are
    implicit, and `vmap` and `sweep(rhs, y0, None)` take batches.

    ```python
    found = jaxrom.steady(lambda t, y, mu: mu - y**3, 1.0, args=8.0)
    assert found.ok and np.isclose(found.y, 2)
    ```

    Args:
        rhs: A function, a `DAE`, a reduced model, or a `Stepper`, whose fixed point is found.
        y0: The guess; for a reduced model, coordinates. It sets whatever the equation conserves.
        args: Passed on to `rhs`. Signals are read at t = 0.
        rtol: The step that may be left, relative to each variable. The default is 1e-8, or 1e-4 in
            single precision.
        max_iterations: The limit in each stage.
        solver: "auto" takes dense factors for a few unknowns, sparse ones where the trace shows a
            pattern, and otherwise GMRES. Sparse factors are SciPy's, on the host.
    """
    if isinstance(rhs, AbstractModel):
        rhs.require_args(args)
    y0, args = read_initial_state(y0), as_args(args)
    model, settings = prepare_steady(rhs, y0, args, rtol, max_iterations, solver)
    found = steady_state(model, settings, y0, args, under_transformation())
    if not is_traced(found.status):
        warn_of_failure(found)
        release_factors()
    return found


def prepare_steady(
    rhs: Any,
    y0: State,
    args: Args,
    rtol: float | None = None,
    max_iterations: int = 200,
    solver: str = "auto",
) -> tuple[AbstractModel, Settings]:
    one_of(solver, ("auto", "dense", "krylov"), "solver")
    if rtol is not None and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, such as 1e-8, not {rtol}.")
    rhs, sparsity, leaves = as_rhs(rhs), None, jax.tree.leaves(y0)
    is_reduced = isinstance(rhs, AbstractModel) and rhs.state_shapes is not None
    model = DAEModel.for_run(rhs, y0, args) if isinstance(rhs, DAE) else as_model(rhs, y0)
    if solver == "auto" and not is_reduced:
        sparsity = model.sparsity if model.has_mass else sparsity_of((rhs,), y0, args)
    is_small = is_reduced or sum(leaf.size for leaf in leaves) <= dense_limit(sparsity)
    dense = is_small if solver == "auto" else solver == "dense"
    rtol = rtol or default_rtol(min(leaves, key=lambda leaf: jnp.finfo(leaf.dtype).bits))
    return model, Settings(
        dense, rtol, positive_integer(max_iterations, "max_iterations"), sparsity
    )


def _workload(model: AbstractModel, *_: Any) -> Workload:
    return Workload(model.entries, sampled=model.is_sampled)


@functools.partial(tuned_jit, workload=_workload)
def steady_state(
    model: AbstractModel, settings: Settings, y0: State, args: Args, differentiable: bool
) -> SteadyState:
    bound, t = model.bind(args), jnp.zeros(())
    unknowns, patch = bound.enter(y0)
    if patch is not None:
        raise TypeError("steady does not serve local bases. Use one basis.")
    guess, restore = as_real_vector(unknowns)
    if (affine := bound.affine_form(t, args)) is not None:
        root = solve_affine(*affine)
    else:
        root = _iterated(bound.during(patch), settings, unknowns, args, differentiable)
    failure = jnp.where(jnp.isfinite(root.residual), Status.NOT_CONVERGED, Status.BLOW_UP)
    stats = {"iterations": root.iterations, "residual": root.residual, "step": root.error}
    return construct(
        SteadyState,
        y=bound.leave(restore(root.x.astype(guess.dtype)), patch),
        args=args,
        status=jnp.where(root.converged, Status.OK, failure).astype(jnp.int32),
        stats=jax.lax.stop_gradient(stats | {"singular": root.singular}),
    )


def _iterated(
    model: AbstractModel, settings: Settings, y0: State, args: Args, differentiable: bool
) -> Root:
    guess, _ = as_real_vector(y0)
    # The iteration is never differentiated, so it runs on copies that carry no tangents.
    frozen = _problem(*stop_gradient((model, y0, args)))
    root = stop_gradient(find_root(frozen, jax.lax.stop_gradient(guess), settings))
    if not differentiable:
        return root
    live, moved = _problem(model, y0, args), jax.lax.stop_gradient(root.x - guess)

    # The shift is 0 unless the Jacobian is singular. It then ties what is conserved to the guess.
    def condition(x: Array) -> Array:
        return live.function(x) - root.shift * live.mass(x - guess - moved)

    return root._replace(x=with_implicit_derivative(condition, root.x, live.precondition, settings))


def _problem(model: AbstractModel, y: State, args: Args) -> RootProblem:
    t = jnp.zeros(())
    problem = root_problem(model, t, y, args)
    if model.least_squares:
        _, restore = as_real_vector(y)

        def squares(x: Array) -> Array:
            residual = model.lift_and_rate(t, restore(x), args)[1]
            return jnp.vdot(*(as_real_vector(r)[0] for r in (residual, model.metric(residual))))

        problem = RootProblem(jax.grad(lambda x: -squares(x) / 2), problem.sizes)
    return problem


def warn_of_failure(found: SteadyState) -> None:
    if np.asarray(found.status) == Status.OK:
        return
    if found.status == Status.BLOW_UP:
        message = "The right-hand side is NaN or inf at y0. Give a guess at which it is finite."
    else:
        singular = (
            "The Jacobian is singular, as when a quantity is conserved or nothing fixes a level. "
        )
        message = (
            f"No steady state was found: the residual is still {found.stats['residual']:.3g}. "
            f"{singular * bool(found.stats['singular'])}There may be none; otherwise give a closer "
            "guess, such as the end of a run in time."
        )
    warn(message, ToleranceWarning)
