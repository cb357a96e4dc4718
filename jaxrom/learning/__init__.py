"""Reduced models that are fitted to runs: features, regression and samples of a full model."""

from jaxrom.learning.evaluator import Learned
from jaxrom.learning.features import (
    AbstractFeature,
    Constant,
    Cubic,
    Forcing,
    Inputs,
    Linear,
    Quadratic,
    Tanh,
)
from jaxrom.learning.model import LearnedModel

__all__ = [
    "AbstractFeature",
    "Constant",
    "Cubic",
    "Forcing",
    "Inputs",
    "Learned",
    "LearnedModel",
    "Linear",
    "Quadratic",
    "Tanh",
]
