"""Choosing APG's memory length τ by rule or by gradient descent, and every choice at once."""

from jaxrom.tuning.automatic.reduce import reduce
from jaxrom.tuning.automatic.result import Reduction
from jaxrom.tuning.forms import ParametricTau
from jaxrom.tuning.rules import estimate_tau
from jaxrom.tuning.tune import TuneResult, tune

__all__ = ["ParametricTau", "Reduction", "TuneResult", "estimate_tau", "reduce", "tune"]
