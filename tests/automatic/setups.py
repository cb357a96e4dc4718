"""The parts of `reduce`, set up by hand."""

import dataclasses
import functools
import sys
from unittest import mock

from jaxrom.automatic.data import FullRuns
from jaxrom.automatic.pipeline import Pipeline
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.split import hold_out
from jaxrom.automatic.task import Choices, Task


def task_for(rhs, tol=0.01, weights=None, **choices):
    return Task(rhs, Policy(tol), Choices(**choices), weights)


def data_in(rhs, runs, rank, weights=None):
    """The runs in a POD basis with `rank` modes."""
    source = FullRuns.of(task_for(rhs, weights=weights), runs)
    return dataclasses.replace(source, energy=None, rank=rank).decompose(*hold_out(runs, 5))


def change_policy(monkeypatch, **thresholds):
    module = sys.modules["jaxrom.automatic.reduce"]
    monkeypatch.setattr(module, "Policy", functools.partial(Policy, **thresholds))


def without_refit():
    """`reduce` then returns the very model that was judged on the held-out runs."""
    return mock.patch.object(Pipeline, "_refit", return_value=None)
