"""`save`: each kind of object as JSON. docs/files.md describes the format."""

import os
from pathlib import Path
from typing import Any

import jax

from jaxrom.basis import Basis
from jaxrom.basis.basis import Block
from jaxrom.core.kinds import Kind, every_field, name_of
from jaxrom.dynamics.dae import MassAsRate
from jaxrom.io.archive import Json, Writer
from jaxrom.io.migrations import BLOCK_NAMES
from jaxrom.projection import AbstractReducedModel


def save(path: str | os.PathLike[str], item: Kind) -> None:
    """Write a basis, a solution, a model, or the result of `tune` or `reduce`.

    The file holds arrays and JSON, and no code. Until it is complete, any earlier file stays whole.

    ```python
    jaxrom.save("model.npz", rom)
    again = jaxrom.load("model.npz", rhs)
    ```
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(item, Kind):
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
    if isinstance(item, Kind):
        return {"kind": name_of(type(item)), "fields": _fields(writer, item.saved())}
    return writer.value(item)


def _fields(writer: Writer, fields: dict[str, Any]) -> Json:
    return {name: _encode(writer, value) for name, value in fields.items()}


def _basis(writer: Writer, basis: Basis) -> Json:
    layout = basis.layout
    return {
        "kind": "Basis",
        "blocks": [_fields(writer, _block(block)) for block in basis.blocks],
        "center": writer.value(basis.center),
        "structure": writer.value(jax.tree.unflatten(layout.structure, [0] * len(layout.shapes))),
        "shapes": layout.shapes,
        "split": layout.split,
    }


def _block(block: Block) -> dict[str, Any]:
    """Under the names of the format, so that earlier releases can read a basis too."""
    return {BLOCK_NAMES.get(name, name): value for name, value in every_field(block).items()}


def _model(writer: Writer, rom: AbstractReducedModel) -> Json:
    node = {
        "kind": name_of(type(rom)),
        "basis": _basis(writer, rom.basis),
        "settings": _fields(writer, rom.saved()),
        "witness": None if rom.reference.y is None else _witness(writer, rom),
        "sample": _sample(writer, rom.sample),
    }
    if rom.reduced_mass is not None:
        node["mass"] = _mass(writer, rom)
    if rom.field_bases is not None:
        node["field_bases"] = _encode(writer, rom.field_bases)
    if rom.within is not None:
        node["space"] = _encode(writer, rom.within)
    return node


def _sample(writer: Writer, sample: Any) -> Json:
    if sample is None:
        return None
    return {"kind": name_of(type(sample)), "method": sample.method} | _fields(
        writer, sample.saved()
    )


def _mass(writer: Writer, rom: AbstractReducedModel) -> Json:
    mass, seen = rom.reduced_mass, rom.reference
    assert mass is not None
    product = None if seen.y is None else seen.rate(MassAsRate(mass.function))
    return {
        "sample": _sample(writer, mass.fold),
        "product": writer.value(product),
        "guesses": _encode(writer, mass.guesses),
    }


def _witness(writer: Writer, rom: AbstractReducedModel) -> Json:
    seen = rom.reference
    if rom.sample is not None and not seen.is_current:
        raise ValueError(
            "The right-hand side reads other values now than when this model was hyper-reduced, "
            "and the model keeps the old ones. Set them back to save it, or call hyperreduce again."
        )
    fields = {"t": seen.t, "y": seen.y, "args": seen.args, "rate": seen.rate(rom.rhs)}
    if callable(tau := rom.saved().get("tau")):
        fields["tau"] = seen.tau(tau, rom)
    return _fields(writer, fields)
