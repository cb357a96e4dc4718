"""How large a reduced model's error is or can be, which steps are stable, and what they cost."""

from jaxrom.analysis.bounds import ErrorBound, error_bound, error_indicator
from jaxrom.analysis.counts import operation_counts
from jaxrom.analysis.errors import error_history, fluctuation_error, integrated_error
from jaxrom.analysis.linear import LinearSystem
from jaxrom.analysis.projectors import test_basis
from jaxrom.analysis.stability import spectrum, stable_step

__all__ = [
    "ErrorBound",
    "LinearSystem",
    "error_bound",
    "error_history",
    "error_indicator",
    "fluctuation_error",
    "integrated_error",
    "operation_counts",
    "spectrum",
    "stable_step",
    "test_basis",
]
