"""`reduce`: a model, its step and its scheme from a tolerance."""

from jaxrom.automatic.reduce import reduce
from jaxrom.automatic.result import Reduction

__all__ = ["Reduction", "reduce"]
