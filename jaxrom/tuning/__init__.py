"""Rules for APG's memory length τ, and training a model by gradient descent."""

from jaxrom.projection.fine_scales import FineScaleTau
from jaxrom.tuning.dynamic import DynamicTau
from jaxrom.tuning.fine_scales import fit_fine_scales
from jaxrom.tuning.forms import ParametricTau
from jaxrom.tuning.rules import estimate_tau
from jaxrom.tuning.tune import TuneResult, tune

__all__ = [
    "DynamicTau",
    "FineScaleTau",
    "ParametricTau",
    "TuneResult",
    "estimate_tau",
    "fit_fine_scales",
    "tune",
]
