"""`save`: each kind of object as JSON. docs/files.md describes the format."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax

from jaxrom.automatic import Reduction
from jaxrom.basis import Basis
from jaxrom.core.solution import Solution
from jaxrom.hyper import Sample
from jaxrom.integrate import BDF2, BDF3, RK4, SSPRK3, CrankNicolson, Euler, ImplicitEuler
from jaxrom.io.archive import Json, Writer
from jaxrom.projection import APG, LSPG, Galerkin
from jaxrom.projection.model import AbstractReducedModel
from jaxrom.tuning import ParametricTau, TuneResult
from jaxrom.tuning.forms import ScaledTau

# The classes that are saved field by field. These names, and their fields', are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Solution, Reduction, TuneResult, ParametricTau, ScaledTau),
        *(Euler, SSPRK3, RK4, ImplicitEuler, CrankNicolson, BDF2, BDF3),
    )
}
MODELS: dict[str, Any] = {kind.__name__: kind for kind in (Galerkin, APG, LSPG)}
SETTINGS = ("tau", "tangent", "epsilon", "weighting")
MATRICES = ("projector", "fit", "fine_modes", "weighting")

Saved = Basis | Solution | Galerkin | APG | LSPG | TuneResult | Reduction


def save(path: str | os.PathLike[str], item: Saved) -> None:
    """Write a basis, a solution, a model, or the result of `tune` or `reduce`.

    The file holds arrays and JSON, and no code. Until it is complete, any earlier file stays whole.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(item, Saved):
        raise TypeError(
            "save takes a path and then a basis, a solution, a model, or the result of tune or "
            f"reduce, not {type(path).__name__} and {type(item).__name__}."
        )
    if (path := Path(path).expanduser()).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as {path / 'model.npz'}.")
    writer = Writer()
    writer.write(path, _encode(writer, item))


def _encode(writer: Writer, item: Any) -> Json:
    if isinstance(item, Basis):
        return _basis(writer, item)
    if isinstance(item, AbstractReducedModel):
        return _model(writer, item)
    if type(item) in RECORDS.values():
        return {"kind": type(item).__name__, "fields": _fields(writer, item)}
    return writer.value(item)


def _fields(writer: Writer, item: Any, names: Any = None) -> Json:
    names = [field.name for field in dataclasses.fields(item)] if names is None else names
    return {name: _encode(writer, getattr(item, name)) for name in names if hasattr(item, name)}


def _basis(writer: Writer, basis: Basis) -> Json:
    layout = basis.layout
    return {
        "kind": "Basis",
        "blocks": [_fields(writer, block) for block in basis.blocks],
        "center": writer.value(basis.center),
        "structure": writer.value(jax.tree.unflatten(layout.structure, [0] * len(layout.shapes))),
        "shapes": layout.shapes,
        "split": layout.split,
    }


def _model(writer: Writer, rom: AbstractReducedModel) -> Json:
    if type(rom) not in MODELS.values():
        raise TypeError(f"save knows Galerkin, APG and LSPG, and not {type(rom).__name__}.")
    seen, witness = rom.witness, None
    if seen.y is not None:
        witness = _fields(writer, seen) | {"rate": writer.value(seen.rate(rom.rhs))}
        if callable(tau := getattr(rom, "tau", None)):
            witness["tau"] = writer.value(seen.tau(tau, rom.basis))
    return {
        "kind": type(rom).__name__,
        "basis": _basis(writer, rom.basis),
        "settings": _fields(writer, rom, SETTINGS),
        "witness": witness,
        "sample": None if rom.sample is None else _sample(writer, rom.sample),
    }


def _sample(writer: Writer, sample: Any) -> Json:
    assert isinstance(sample, Sample)
    by_hand = sample.part.function if sample.part.derived is None else None
    names = ("method", "condition", "rows", "stencil", *MATRICES)
    return _fields(writer, sample, names) | {"by_hand": writer.value(by_hand)}
