"""What the optimiser lowers: the training loss, raised near the stability limit."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.trees import combine
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.tuning.margin import CriticalModes, StabilityPenalty
from jaxrom.tuning.objective import Objective
from jaxrom.tuning.parametrisation import Parameters, Parametrisation


class MeritValue(NamedTuple):
    """A point, with its loss. `merit` is what a descent lowers."""

    parameters: Parameters
    loss: float
    penalty: float
    merit: float
    gradient: Parameters | None = None


def penalised(loss: float, penalty: float) -> float:
    return loss + abs(loss) * penalty if penalty else loss


class Loss(eqx.Module):
    """The merit with no penalty, as a function that can be traced.

    A loss that falls by orders of magnitude is taken by its logarithm.
    """

    objective: Objective
    parametrisation: Parametrisation
    logarithmic: bool = eqx.field(static=True)

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        loss = self.objective(self.parametrisation(parameters))
        return jnp.log(loss) if self.logarithmic else loss


@dataclasses.dataclass
class Merit:
    """`gradients` counts those that have been taken."""

    loss_function: Loss
    stability: StabilityPenalty | None
    gradients: int = 0

    def __call__(self, parameters: Parameters, with_gradient: bool = False) -> MeritValue:
        objective, parametrisation = (
            self.loss_function.objective,
            self.loss_function.parametrisation,
        )
        if not with_gradient:
            return self.of_model(parametrisation(parameters), parameters)
        self.gradients += 1
        value, slope = jax.block_until_ready(
            _loss_and_gradient(parameters, objective, parametrisation)
        )
        loss = float(value)
        penalty, modes = self._inspect(parametrisation(parameters), loss)
        slope = _combine((1 + np.sign(loss) * penalty,), (slope,))
        if modes is not None:
            away = _penalty_gradient(parameters, self.stability, parametrisation, modes)
            slope = _combine((1.0, abs(loss)), (slope, away))
        if self.loss_function.logarithmic and loss > 0:
            slope = _combine((1 / penalised(loss, penalty),), (slope,))
        return self._score(parameters, loss, penalty)._replace(gradient=slope)

    def of_model(self, rom: AbstractReducedModel, parameters: Parameters) -> MeritValue:
        loss = self.loss_function.objective.of(rom)
        return self._score(parameters, loss, self._inspect(rom, loss)[0])

    def _inspect(
        self, rom: AbstractReducedModel, loss: float
    ) -> tuple[float, CriticalModes | None]:
        return (
            (0.0, None) if self.stability is None or loss == np.inf else self.stability.inspect(rom)
        )

    def _score(self, parameters: Parameters, loss: float, penalty: float) -> MeritValue:
        merit = penalised(loss, penalty)
        if self.loss_function.logarithmic:
            merit = math.log(merit) if merit > 0 else -math.inf
        return MeritValue(parameters, loss, penalty, merit)


@functools.partial(
    tuned_jit,
    workload=lambda _, objective, parametrisation: objective.workload(parametrisation.rom),
)
def _loss_and_gradient(
    parameters: Parameters, objective: Objective, parametrisation: Parametrisation
) -> tuple[Float[Array, ""], Parameters]:
    return jax.value_and_grad(lambda x: objective(parametrisation(x)))(parameters)


@functools.partial(
    tuned_jit,
    workload=lambda _, stability, parametrisation, modes: Workload(parametrisation.rom.entries),
)
def _penalty_gradient(
    parameters: Parameters,
    stability: StabilityPenalty,
    parametrisation: Parametrisation,
    modes: CriticalModes,
) -> Parameters:
    # Where an eigenvalue is double, it has no slope.
    slope = jax.grad(lambda x: stability.penalty(parametrisation(x), modes))(parameters)
    return jax.tree.map(lambda x: jnp.nan_to_num(x, posinf=0, neginf=0), slope)


_combine = jax.jit(combine)
