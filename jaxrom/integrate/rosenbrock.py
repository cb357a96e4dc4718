"""A linearly implicit scheme: stiff steps at a fixed cost, with no iteration."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.inputs import positive_integer
from jaxrom.core.products import matmul
from jaxrom.core.tangents import Operator, Vector, has_tangent, linearize
from jaxrom.core.trees import as_real_vector, combine
from jaxrom.core.types import Args, Time
from jaxrom.integrate.mass import root_problem
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.scheme import AbstractScheme
from jaxrom.integrate.step import Step, Stepped
from jaxrom.nonlinear.inverse import SMALL, inverse
from jaxrom.runtime.batch import largest_in_batch

# ROS34PW2 of Rang and Angermann (2005).
# kᵢ = Δt R(y + Σ αᵢⱼ kⱼ) + Δt J Σ γᵢⱼ kⱼ, and y gains Σ bᵢ kᵢ.
_GAMMA = 0.43586652150845900
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
_B = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])

# In the unknowns uᵢ = Σ γᵢⱼ kⱼ, no stage needs a product with J.
_TO_K = np.linalg.inv(_GAMMAS)
_POINTS, _MIXES, _WEIGHTS = (_ALPHA @ _TO_K).tolist(), (-_TO_K).tolist(), (_B @ _TO_K).tolist()
_TIMES, _DRIFTS = _ALPHA.sum(axis=1).tolist(), _GAMMAS.sum(axis=1).tolist()

_MOST_UNKNOWNS = 4096
_MOST_AT_ONCE = 256

Rate = Callable[[Time, Vector], Vector]


class Rosenbrock(AbstractScheme):
    """A linearly implicit, L-stable scheme of order 3, for stiff models with few unknowns.

    A step takes four rates, and four products with (I − γΔt J)⁻¹. It is a W-method, so its order
    holds with an old J, and only its stability needs a fairly recent one.

    ```python
    scheme = jaxrom.Rosenbrock(refresh=4)
    small = jaxrom.solve(rom, basis.encode(y0), ts, dt=10 * dt, scheme=scheme, args=mu)
    ```

    Attributes:
        refresh: J is formed and inverted once in this many steps.
        at_origin: Or once only, at y = 0, which for a model in a centred basis is the data's mean.
            Unless that J changes in time, a step then follows from its state alone.
    """

    refresh: int = eqx.field(default=1, static=True)
    at_origin: bool = eqx.field(default=False, static=True)

    order: ClassVar[int] = 3
    takes_mass: ClassVar[bool] = True
    reads_constraints: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive_integer(self.refresh, "refresh")

    def start(self, model: AbstractModel, step: Step, args: Args) -> Float[Array, "n n"]:
        y, _ = as_real_vector(step.history[0])
        if y.size > _MOST_UNKNOWNS:
            raise ValueError(
                f"Rosenbrock inverts a dense Jacobian, which is too large for {y.size} unknowns. "
                "Use it for a reduced model, and BDF2() or CrankNicolson() for this one."
            )
        if self.at_origin:
            return _solver(*_parts(model, step, args), step, jnp.zeros_like(y))
        return jnp.zeros((y.size, y.size), y.dtype)  # No inverse is zero, so this asks for one.

    def step(self, model: AbstractModel, step: Step, args: Args) -> Stepped:
        (y, restore), t, dt = as_real_vector(step.history[0]), step.t, step.dt
        rate, mass = _parts(model, step, args)
        fresh = functools.partial(_solver, rate, mass, step, y)
        if self.at_origin:
            solver = step.carried
        elif self.refresh == 1:
            solver = fresh()
        else:
            due = (step.number % self.refresh == 0) | largest_in_batch(
                jnp.all(step.carried[0] == 0)
            )
            solver = jax.lax.cond(due, fresh, lambda: step.carried)

        drift = _change_in_time(rate, t, y)
        stages: list[Vector] = []
        weighed: list[Vector] = []
        for i, (when, points, mixes) in enumerate(zip(_TIMES, _POINTS, _MIXES, strict=True)):
            slope = rate(t + min(when, 1) * dt, combine((1, *points[:i]), (y, *stages)))
            side = combine((dt, _DRIFTS[i] * dt**2, *mixes[:i]), (slope, drift, *weighed))
            stages.append(matmul(solver, side))
            weighed.append(mass(stages[-1]))
        return Stepped(restore(y + combine(_WEIGHTS, stages)), carried=solver)


def _parts(model: AbstractModel, step: Step, args: Args) -> tuple[Rate, Operator]:
    """R and the product with M, on real vectors. R is traced once for all stages."""
    _, restore = as_real_vector(step.history[0])
    rate = jax.jit(lambda t, y: as_real_vector(model.lift_and_rate(t, restore(y), args)[1])[0])
    if not model.has_mass:
        return rate, lambda v: v
    return rate, root_problem(model, step.t, step.history[0], args).mass


def _solver(rate: Rate, mass: Operator, step: Step, y: Vector) -> Float[Array, "n n"]:
    """γ (M − γΔt J)⁻¹, with J at y."""
    _, tangent = linearize(lambda y: rate(step.t, y), y)
    identity = jnp.eye(y.size, dtype=y.dtype)
    # A small loop is one kernel if it takes a column at a time. A large one gains from products.
    is_large = SMALL < y.size <= _MOST_AT_ONCE
    jacobian = (jax.vmap(tangent)(identity) if is_large else jax.lax.map(tangent, identity)).T
    return _GAMMA * inverse(combine((1, -_GAMMA * step.dt), (jax.vmap(mass)(identity).T, jacobian)))


def _change_in_time(rate: Rate, t: Time, y: Vector) -> Vector:
    """∂R/∂t, which a stiff forced problem needs. Zero keeps the order where there is none."""
    if not has_tangent(lambda t: rate(t, y), t):
        return jnp.zeros_like(y)
    change = jax.jvp(lambda t: rate(t, y), (t,), (jnp.ones_like(t),))[1]
    return jnp.where(jnp.isfinite(change), change, 0)
