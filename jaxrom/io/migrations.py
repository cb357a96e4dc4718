"""Bringing what earlier releases wrote to the form that is written now."""

import dataclasses
from typing import Any

from jaxrom.io.archive import Json

# The fields of a basis's block that have another name in a file.
BLOCK_NAMES = {"tail_norm": "unseen"}
_MATRICES = ("projector", "fit", "fine_modes", "weighting")
# By method, and by the last of those matrices that is not null.
_EVALUATORS = {
    ("gappy", "projector"): "Gappy",
    ("gappy", "fine_modes"): "GappyWithFineScales",
    ("collocation", "weighting"): "Collocation",
    ("gnat", "weighting"): "Gnat",
    ("ecsw", "projector"): "Ecsw",
    ("ecsw", "weighting"): "EcswOfResidual",
}


def with_evaluator_named(sample: Json) -> Json:
    """Release 0.1 named no class for a sample, and listed all four matrices for every method."""
    if "kind" in sample:
        return sample
    held = [name for name in _MATRICES if sample[name] is not None]
    kept = {name: value for name, value in sample.items() if name in held or name not in _MATRICES}
    return kept | {"kind": _EVALUATORS[sample["method"], held[-1]]}


def with_tail_norm(block: Json) -> Json:
    fields = {saved: name for name, saved in BLOCK_NAMES.items()}
    return {fields.get(name, name): value for name, value in block.items()}


def with_estimator_named(node: Json) -> Json:
    """Release 0.1 called an `ErrorEstimator` a "Gauge", and its `offset` "unseen"."""
    if node["kind"] != "Gauge":
        return node
    fields = {"offset" if name == "unseen" else name: x for name, x in node["fields"].items()}
    return node | {"kind": "ErrorEstimator", "fields": fields}


def defaults_of(kind: type) -> dict[str, Any]:
    """A field that was added after a file was written takes its default."""
    fields = dataclasses.fields(kind)
    return {x.name: x.default for x in fields if x.default is not dataclasses.MISSING}
