"""`reduce`: a model, its step and its scheme from a tolerance."""

from jaxrom.automatic.reduce import reduce
from jaxrom.automatic.result import Reduction
from jaxrom.automatic.steady_result import SteadyReduction

__all__ = ["Reduction", "SteadyReduction", "reduce"]
