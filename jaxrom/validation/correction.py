"""The error of a reduced steady state, from one Newton step of the full model.

‖J⁻¹R(ũ)‖ sees all that the model misses, as it asks the full model itself. The sparse factors of
one training state precondition every such step, which so costs a small part of a full solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrom.basis import Basis
from jaxrom.core.kinds import Kind
from jaxrom.core.tangents import Operator, linearize
from jaxrom.core.trees import as_real_vector, stop_gradient
from jaxrom.core.types import Args, State
from jaxrom.integrate.mass import root_problem
from jaxrom.integrate.model import AbstractModel
from jaxrom.nonlinear.damped import probe_like, weights_of
from jaxrom.nonlinear.descent import Settings
from jaxrom.nonlinear.krylov import gmres
from jaxrom.nonlinear.linear import factor

# How far GMRES reduces the preconditioned residual, which is about the error of the estimate.
_ACCURACY = 0.05


class SteadyScales(Kind):
    """What errors are relative to: the root-mean-square distance of the states from their mean.

    Attributes:
        labels: The variable of each entry of the flattened state.
        variables: That distance for each variable, or inf for one that is the same in all.
        outputs: The same for each output, by name.
    """

    labels: Int[Array, " n"]
    variables: Float[Array, " variables"]
    outputs: dict[str, Float[Array, ""]]

    def of_state(self, basis: Basis, change: State) -> Float[Array, " variables"]:
        flatten, numbers = basis.layout.flatten, jnp.arange(len(self.variables))
        squares = (flatten(change).conj() * flatten(basis.weigh(change))).real
        sums = jnp.where(self.labels == numbers[:, None], squares, 0).sum(axis=1)
        return jnp.sqrt(abs(sums)) / self.variables

    def of_outputs(self, found: dict[str, Any], exact: dict[str, Any]) -> Float[Array, " outputs"]:
        gaps = {x: jnp.linalg.norm(jnp.ravel(found[x] - exact[x])) for x in self.outputs}
        return jnp.array([gaps[x] / self.outputs[x] for x in sorted(gaps)], float)


class NewtonCorrection(Kind):
    """A training state and its `args`, and whether the Jacobian is singular there."""

    y: State
    args: Args
    singular: bool

    def __call__(self, model: AbstractModel, settings: Settings, y: State, args: Args) -> State:
        """−J⁻¹R at `y`. It has no derivative."""
        own, model, y, args = stop_gradient((self, model, y, args))
        (x, restore), reference = as_real_vector(y), as_real_vector(own.y)[0].astype(float)
        value, matrix, weights = own._linearized(model, y, x, args)
        if settings.dense or settings.sparsity is None:
            return restore(factor(matrix, x, settings)(value))
        rough = factor(
            own._linearized(model, y, reference.astype(x.dtype), own.args)[1], x, settings
        )
        b = rough(value) / weights
        target = _ACCURACY * jnp.linalg.norm(b)
        step, solved = gmres(lambda v: rough(matrix(weights * v)) / weights, b, target, lambda v: v)
        return restore(jnp.where(solved, weights * step, jnp.nan))

    def _linearized(
        self, model: AbstractModel, like: State, x: Array, args: Args
    ) -> tuple[Array, Operator, Array]:
        """R, −J with the least shift that makes it regular, and the size of each unknown."""
        problem = root_problem(model, jnp.zeros(()), like, args)
        value, tangent = linearize(problem.function, x)
        probe = probe_like(weights := weights_of(problem.sizes(x)))
        fastest = jnp.linalg.norm(tangent(probe)) / jnp.linalg.norm(probe)
        shift = self.singular * jnp.finfo(x.dtype).eps ** 0.5 * fastest
        return value, lambda v: shift * v - tangent(v), jax.lax.stop_gradient(weights)
