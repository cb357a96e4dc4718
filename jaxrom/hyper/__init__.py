"""Hyper-reduction: choosing the rows at which a model is evaluated, and their weights."""

from jaxrom.hyper.hyperreduce import hyperreduce
from jaxrom.hyper.outputs import restrict_output
from jaxrom.hyper.sample import Sample
from jaxrom.hyper.selection import deim, oversample, qdeim

__all__ = ["Sample", "deim", "hyperreduce", "oversample", "qdeim", "restrict_output"]
