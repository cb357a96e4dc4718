"""Rules for APG's memory length τ, and training a model by gradient descent."""

from jaxrom.tuning.dynamic import DynamicTau
from jaxrom.tuning.forms import ParametricTau
from jaxrom.tuning.rules import estimate_tau
from jaxrom.tuning.tune import TuneResult, tune

__all__ = ["DynamicTau", "ParametricTau", "TuneResult", "estimate_tau", "tune"]
