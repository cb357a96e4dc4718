"""Gauss–Newton for a least-squares step, with a dense Jacobian or Jacobian-free."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxrom.core.tangents import dense_jacobian, has_tangent
from jaxrom.integrate.descent import Equations, Flag, LocalModel, Scalar, Settings, Vector, descend
from jaxrom.integrate.krylov import conjugate_gradients
from jaxrom.integrate.scheme import Convergence

# How far CG reduces the gradient in each iteration. Gauss–Newton itself converges only linearly
# when the residual is not zero, so a tighter inner solve is wasted.
FORCING = 3e-2


def condition(equations: Equations) -> Callable[[Vector], Vector]:
    """The function that is zero at the solution: the gradient of ½‖A r‖²."""

    def gradient(x: Vector) -> Vector:
        r, pull_back = jax.vjp(equations.residual, x)
        return pull_back(equations.metric(r))[0]

    return gradient


def solve(equations: Equations, settings: Settings) -> tuple[Vector, Convergence]:
    if not has_tangent(equations.residual, equations.start):
        raise TypeError(
            "LSPG needs the right-hand side's jvp, which custom_vjp and callbacks do not have. "
            'Give it one with jax.custom_jvp, or use APG with tangent="finite-difference".'
        )
    metric = equations.metric
    state_size = jnp.sqrt(equations.known @ metric(equations.known))

    def local_model(x: Vector) -> LocalModel:
        r, tangent = jax.linearize(equations.residual, x)
        weighted = metric(r)

        def propose(_: Scalar) -> tuple[Vector, Flag]:
            if settings.dense:
                columns = dense_jacobian(tangent, x).T
                normal = jnp.inner(columns, jax.vmap(metric)(columns))
                step = cho_solve(cho_factor(normal), -columns @ weighted)
                return step, jnp.isfinite(step).all()
            transpose = jax.linear_transpose(tangent, x)
            return conjugate_gradients(
                lambda v: transpose(metric(tangent(v)))[0],
                -transpose(weighted)[0],
                FORCING,
                lambda v: equations.precondition(x, v),
            )

        noise = 4 * jnp.finfo(x.dtype).eps * state_size
        return LocalModel(jnp.sqrt(jnp.abs(r @ weighted)), noise, propose)

    # A stall is no failure here: it is a minimum on a kink, such as an upwind flux has.
    last = descend(local_model, equations, settings)
    return last.x, Convergence(last.finished & last.solved, last.stalled, last.iterations)
