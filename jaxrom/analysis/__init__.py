"""Measures of error."""

from jaxrom.analysis.errors import error_history, fluctuation_error, integrated_error

__all__ = ["error_history", "fluctuation_error", "integrated_error"]
