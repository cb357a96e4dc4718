"""Models with a mass matrix in the time loop: their consistent start, and what is refused."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.inputs import is_traced
from jaxrom.core.trees import as_real_vector
from jaxrom.core.types import Args, Flag, State, Time
from jaxrom.core.variables import variable_sizes
from jaxrom.nonlinear.consistent import Consistent, consistent_state, has_high_index
from jaxrom.nonlinear.damped import RootProblem, is_singular, probe_like
from jaxrom.nonlinear.descent import Settings, default_rtol
from jaxrom.nonlinear.linear import factor, linear_solve
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload

_ITERATIONS = 100


def settings_for(model: Any, x: Array, rtol: float | None = None) -> Settings:
    return Settings(
        x.size <= model.dense_limit, rtol or default_rtol(x), _ITERATIONS, model.sparsity
    )


def root_problem(model: Any, t: Time, y: State, args: Args) -> RootProblem:
    """R = 0 with the model's mass, on real vectors like `y`."""
    _, restore = as_real_vector(y)

    def function(x: Array) -> Array:
        return as_real_vector(model.lift_and_rate(t, restore(x), args)[1])[0]

    def mass(v: Array) -> Array:
        return as_real_vector(model.times_mass(restore(v), args))[0]

    return RootProblem(function, sizes_in(model, y), mass=mass)


def sizes_in(model: Any, like: State) -> Any:
    """For each entry of a real vector, the size of its variable."""
    _, restore = as_real_vector(like)

    def of_leaf(leaf: Array) -> Array:
        is_reduced = model.state_shapes is not None
        size = jnp.sqrt(jnp.mean(abs(leaf) ** 2)) if is_reduced else variable_sizes(leaf)
        return jnp.broadcast_to(size * (1 + 1j) if jnp.iscomplexobj(leaf) else size, leaf.shape)

    return lambda v: as_real_vector(jax.tree.map(of_leaf, restore(v)))[0]


def make_consistent(model: Any, t: Time, y: State, args: Args, differentiable: bool) -> State:
    return as_real_vector(y)[1](_consistent(model, t, y, args, differentiable).x)


def divide_by_mass(model: Any, rate: State, args: Args) -> State:
    """M⁻¹R, which is NaN if M is singular."""
    b, restore = as_real_vector(rate)
    mass, settings = root_problem(model, jnp.zeros(()), rate, args).mass, settings_for(model, b)
    return restore(linear_solve(mass, b, settings))


def require_regular_mass(model: Any, y: State, args: Args, user: str) -> None:
    if not is_traced((model, args)) and has_singular_mass(model, y, args):
        raise ValueError(
            f"{user} needs a regular mass matrix, and this one is singular. Use Galerkin or LSPG "
            "for a reduced model, and BDF2(), another implicit scheme or Rosenbrock() to solve it."
        )


def has_singular_mass(model: Any, y: State, args: Args) -> bool:
    with jax.core.eval_context():
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), y)
        return bool(_is_singular(model, like, args))


def _rarely(*_: Any) -> Workload:
    return Workload(rarely_run=True)


@functools.partial(tuned_jit, workload=_rarely)
def _is_singular(model: Any, like: State, args: Args) -> Flag:
    x, _ = as_real_vector(like)
    mass = root_problem(model.bind(args), jnp.zeros(()), like, args).mass
    probe, settings = probe_like(jnp.ones_like(x)), settings_for(model, x)
    response = mass(probe)
    return (response == 0).any() | is_singular(factor(mass, x, settings), probe, response, settings)


def _consistent(model: Any, t: Time, y: State, args: Args, differentiable: bool) -> Consistent:
    x, _ = as_real_vector(y)
    problem, settings = root_problem(model, t, y, args), settings_for(model, x)
    return consistent_state(problem, x, settings, differentiable)


class StartReport(eqx.Module):
    is_linear: Flag
    is_found: Flag
    has_moved: Flag
    has_high_index: Flag


@functools.partial(tuned_jit, workload=_rarely)
def examine_start(model: Any, t: Time, y: State, args: Args) -> StartReport:
    given, _ = as_real_vector(y)
    problem, settings = root_problem(model, t, y, args), settings_for(model, given)
    x, has_moved = _consistent(model, t, y, args, False)
    is_found = jnp.isfinite(x).all()
    high_index = has_high_index(problem, jnp.where(is_found, x, given), settings)
    u, v = (probe_like(jnp.ones_like(x), seed) for seed in (0, 1))
    whole, first, second = map(problem.mass, (3 * u - v, u, v))
    allowed = jnp.finfo(x.dtype).eps ** 0.5 * problem.sizes(abs(first) + abs(second))
    is_linear = jnp.all(abs(whole - 3 * first + second) <= allowed)
    return StartReport(is_linear, is_found, has_moved, high_index)
