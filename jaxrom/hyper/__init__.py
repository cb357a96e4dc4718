"""Hyper-reduction: the evaluators, which find a reduced model's rate at a cost free of N."""

# Defining an evaluator is what makes its method known.
from jaxrom.hyper import (  # noqa: F401
    collocation,
    ecsw,
    fine_modes,
    folded,
    gappy,
    gnat,
    matrix_sample,
    regression,
    tensor,
)
from jaxrom.hyper.hyperreduce import hyperreduce
from jaxrom.hyper.outputs import restrict_output
from jaxrom.hyper.request import Request
from jaxrom.hyper.sample import Sample
from jaxrom.hyper.selection import deim, oversample, qdeim
from jaxrom.projection.evaluator import AbstractEvaluator

__all__ = [
    "AbstractEvaluator",
    "Request",
    "Sample",
    "deim",
    "hyperreduce",
    "oversample",
    "qdeim",
    "restrict_output",
]
