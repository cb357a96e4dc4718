"""The kinds of full model: what the user has."""

from jaxrom.dynamics.dae import DAE
from jaxrom.dynamics.function import as_full_model as as_full_model
from jaxrom.dynamics.function import as_rhs as as_rhs
from jaxrom.dynamics.model import AbstractFullModel
from jaxrom.dynamics.stepper import Stepper

__all__ = ["DAE", "AbstractFullModel", "Stepper"]
