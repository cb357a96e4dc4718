"""Kinds: the classes that fill a seam. Defining one is all that it takes for it to be found."""

import dataclasses
import inspect
import types
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

from jaxrom.core.method import Method


class Kind(eqx.Module):
    """A class that a file can name. Files hold no code, so it must be defined when they load."""

    def saved(self) -> dict[str, Any]:
        """What `save` keeps: by default every field. The names are part of the file format."""
        return every_field(self)

    if not TYPE_CHECKING:  # A checker would take every name to exist.

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is types.MethodType and found.__self__ is self and name[:2] != "__":
                return Method(found.__func__, self)
            return found


def every_field(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


Seam = TypeVar("Seam", bound=Kind)


def kinds_of(seam: type[Seam]) -> list[type[Seam]]:
    """Every class below `seam` that can be made, each family in the order of definition."""
    found: list[type[Seam]] = []
    for kind in seam.__subclasses__():
        if not inspect.isabstract(kind) and not kind.__name__.startswith(("Abstract", "_")):
            found.append(kind)
        found += kinds_of(kind)
    return list(dict.fromkeys(found))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxrom.")


def name_of(kind: type) -> str:
    """The name in a file. A user's has its module, so that it is never taken for one of ours."""
    return kind.__name__ if is_built_in(kind) else f"{kind.__module__}.{kind.__name__}"


def find_kind(name: str) -> type[Kind] | None:
    """The latest class of that name, as a notebook may define it again.

    A user's class may have moved to another module, as from a script to a package.
    """
    kinds = _descendants(Kind)
    exact = [kind for kind in kinds if name_of(kind) == name]
    if exact or "." not in name:
        return exact[-1] if exact else None
    own = [kind for kind in kinds if not is_built_in(kind)]
    moved = {name_of(kind): kind for kind in own if kind.__name__ == name.rpartition(".")[2]}
    return moved.popitem()[1] if len(moved) == 1 else None


def _descendants(base: type[Kind]) -> list[type[Kind]]:
    return [kind for child in base.__subclasses__() for kind in (child, *_descendants(child))]
