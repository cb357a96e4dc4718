"""Choosing APG's memory length τ: by rule, or by gradient descent."""

from jaxrom.tuning.forms import ParametricTau
from jaxrom.tuning.rules import estimate_tau
from jaxrom.tuning.tune import TuneResult, tune

__all__ = ["ParametricTau", "TuneResult", "estimate_tau", "tune"]
