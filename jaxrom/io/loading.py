"""`load`: the way back from what `save` wrote."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrom.basis.basis import Basis, Block
from jaxrom.basis.layout import Layout
from jaxrom.core.kinds import find_kind, name_of
from jaxrom.core.trees import construct, with_fields
from jaxrom.core.types import RightHandSide
from jaxrom.core.variables import Variables
from jaxrom.dynamics import as_rhs
from jaxrom.dynamics.dae import MassAsRate
from jaxrom.io.archive import Json, Reader, subtrees
from jaxrom.io.migrations import (
    defaults_of,
    with_estimator_named,
    with_evaluator_named,
    with_tail_norm,
)
from jaxrom.projection import AbstractReducedModel, Galerkin
from jaxrom.projection.mass import ReducedMass
from jaxrom.projection.reference import ReferenceSnapshot


class MissingFunctionError(TypeError):
    """The file holds a projection, and no right-hand side was given."""


def load(
    path: str | os.PathLike[str],
    rhs: RightHandSide | None = None,
    *,
    like: Any = None,
    outputs: Any = None,
) -> Any:
    """What `save` wrote. No code from the file is ever run.

    Args:
        path: The file.
        rhs: For a model, the right-hand side that it was built from. A tuned or hyper-reduced
            model keeps one rate, by which another right-hand side is refused. A learned model needs
            none, but `estimate_error` checks more with one.
        like: Your own classes and functions, if the file needs any: a τ module, a `by_hand`
            restriction, or a state or `args` of your own class. Give one, a tuple of several, or
            a model that holds them. Their numbers are replaced by the saved ones.
        outputs: For a result of `reduce`, the functions of its outputs. Linear ones need none.
    """
    rhs = None if rhs is None else as_rhs(rhs)
    path, templates = Path(path).expanduser(), subtrees(like)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. The working folder is {Path.cwd()}.")
    for layout in [node.layout for node in templates if isinstance(node, Basis)]:
        templates += subtrees(jax.tree.unflatten(layout.structure, [0] * len(layout.shapes)))
    for seen in [node.reference for node in templates if isinstance(node, AbstractReducedModel)]:
        templates += subtrees(seen.args)
    reader = Reader(path, templates + [rhs] * callable(rhs))
    try:
        item = _Decoder(reader, rhs, like).decode(reader.content)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}. Save or copy it again.") from error
    if hasattr(item, "with_code"):
        return item.with_code(rhs, outputs)
    return item


@dataclasses.dataclass
class _Decoder:
    reader: Reader
    rhs: Any
    like: Any

    def decode(self, node: Json) -> Any:
        if not isinstance(node, dict) or "kind" not in node:
            return self.reader.value(node)
        if node["kind"] == "Basis":
            return self.basis(node)
        if "settings" in node:
            return self.model(node)
        node = with_estimator_named(node)
        kind, fields = self.kind(node), self.fields(node["fields"])
        fields = defaults_of(kind) | fields
        return kind.restore(fields) if hasattr(kind, "restore") else construct(kind, **fields)

    def kind(self, node: Json) -> Any:
        given = [type(x) for x in subtrees(self.like) if name_of(type(x)) == node["kind"]]
        if (kind := given[0] if given else find_kind(node["kind"])) is None:
            remedy = "Import or define it first" if "." in node["kind"] else "Upgrade jaxrom"
            raise ValueError(
                f"{self.reader.path} holds a {node['kind']}, a class that is not defined here, and "
                f"files hold no code. {remedy}, unless the file is damaged."
            )
        return kind

    def fields(self, node: Json) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in node.items()}

    def basis(self, node: Json) -> Basis:
        structure = jax.tree.structure(self.decode(node["structure"]))
        layout = Layout(structure, tuple(map(tuple, node["shapes"])), node["split"])
        blocks = tuple(Block(**self.fields(with_tail_norm(block))) for block in node["blocks"])
        return construct(Basis, blocks=blocks, center=self.decode(node["center"]), layout=layout)

    def model(self, node: Json) -> Any:
        kind = self.kind(node)
        if kind.needs_rhs and not callable(self.rhs):
            raise MissingFunctionError(
                f"{self.reader.path} holds a model, and files hold no code. Pass its right-hand "
                "side too: load(path, rhs)."
            )
        parts = self.fields(node["settings"]) | {"basis": self.basis(node["basis"])}
        parts |= {"within": self.decode(node.get("space")), "sample": None}
        parts |= {"view": None, "patch_bases": None}
        parts |= {"field_bases": self.decode(node.get("field_bases"))}
        rhs, mass = kind.sides_of(
            self.rhs if kind.needs_rhs else None, parts["basis"], parts["within"]
        )
        if (mass is not None) != ("mass" in node):
            had, remedy = ("a", "the DAE") if mass is None else ("no", "the function alone")
            raise ValueError(
                f"{self.reader.path} holds a model with {had} mass matrix. Pass {remedy}."
            )
        rom = construct(kind, rhs=rhs, reduced_mass=mass, reference=ReferenceSnapshot(), **parts)
        if node["witness"] is None:
            return rom if kind.needs_rhs else rom.with_sample(self.sample(node["sample"], rom))
        saved = self.fields(node["witness"])
        seen = ReferenceSnapshot(saved["t"], saved["y"], saved["args"])
        labels = Variables.of(seen.y).labels
        self._require_same("right-hand side", lambda: seen.rate(rhs), saved["rate"], labels)
        if "tau" in saved:
            self._require_same("tau", lambda: seen.tau(rom.tau, rom), saved["tau"])
        if mass is not None:
            rom = with_fields(rom, reduced_mass=self.mass(node["mass"], rom, seen))
        if node["sample"] is None:
            return rom.with_reference(seen)
        rom = rom.with_reference(seen.building_from(rhs))
        return rom.with_sample(self.sample(node["sample"], rom))

    def mass(self, node: Json, rom: Any, seen: ReferenceSnapshot) -> ReducedMass:
        as_rate = MassAsRate(rom.reduced_mass.function)
        self._require_same("mass", lambda: seen.rate(as_rate), self.decode(node["product"]))
        fold = None
        if node["sample"] is not None:
            fold = self.sample(node["sample"], Galerkin(as_rate, rom.basis).with_reference(seen))
        return ReducedMass(as_rate.mass, fold, guesses=self.decode(node["guesses"]))

    def sample(self, node: Json, rom: AbstractReducedModel) -> Any:
        node = with_evaluator_named(node)
        special = ("kind", "method", "by_hand")
        saved = self.fields({name: value for name, value in node.items() if name not in special})
        if "by_hand" in node:
            saved["by_hand"] = self._by_hand(node["by_hand"], saved["stencil"])
        return self.kind(node).restore(saved, rom)

    def _by_hand(self, node: Json, stencil: Any) -> Any:
        if node is None:
            return None
        given = self.like if isinstance(self.like, tuple) else (self.like,)
        makers = [item for item in given if hasattr(item, "__name__")]
        if makers and not self.reader.has_template(node):
            return makers[-1]  # The function of the rows that `hyperreduce` took.
        return lambda rows: (stencil, self.reader.value(node))

    def _require_same(self, name: str, compute: Any, saved: Any, labels: Any = 0) -> None:
        """Each value is held to the size of those with the same label."""
        refusal = f"{self.reader.path} was saved with another {name}"
        remedy = "Pass the one that it was built with, or build the model again."
        try:
            found = np.asarray(compute())
        except (TypeError, ValueError, LookupError) as error:
            raise ValueError(f"{refusal}: this one fails ({error!s:.100}). {remedy}") from error
        precision = max(np.finfo(found.dtype).eps, np.finfo(saved.dtype).eps)
        labels, sizes = np.broadcast_to(labels, saved.shape), np.zeros(np.max(labels) + 1)
        np.maximum.at(sizes, labels, np.abs(np.nan_to_num(saved)))
        # The rate of a variable that stands still is the round-off of the others'.
        allowed = 10 * np.sqrt(precision) * sizes[labels] + 100 * precision * sizes.max()
        if found.shape != saved.shape or not np.allclose(
            found, saved, rtol=0, atol=allowed, equal_nan=True
        ):
            raise ValueError(f"{refusal}: the stored rate no longer matches. {remedy}")
