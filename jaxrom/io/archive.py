"""A file of arrays and JSON, and plain values and pytrees as JSON that points to those arrays."""

import json
import numbers
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jaxrom.core.arrays import gather
from jaxrom.core.inputs import warn_if_narrowed
from jaxrom.core.signal import Signal
from jaxrom.core.trees import construct
from jaxrom.io.formats import list_arrays, reading
from jaxrom.runtime.files import write_arrays
from jaxrom.runtime.memory import require_room

VERSION = 1
_HEADER = "jaxrom"
Json = Any


class Writer:
    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}
        # By identity, so that an array that two models share is written once. Holding each one
        # keeps its identity from passing to another.
        self._known: dict[int, tuple[Any, str]] = {}

    def write(self, path: Path, content: Json) -> None:
        header = json.dumps({"version": VERSION, "content": content}, allow_nan=False)
        write_arrays(path, {_HEADER: np.frombuffer(header.encode(), np.uint8), **self._arrays})

    def value(self, value: Any) -> Json:
        if isinstance(value, jax.core.Tracer):
            raise TypeError("save needs values, so call it outside jit, vmap and grad.")
        if isinstance(value, BCOO):
            return {"sparse": self.value((value.data, value.indices, value.shape))}
        if type(value) is Signal:
            return {"signal": self.value((value.knots, value.values, value.held))}
        if eqx.is_array(value):
            return self._array(value)
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float | complex):  # As text, since JSON has no NaN or inf.
            return {type(value).__name__: repr(value)}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(self.value, value))}
        if type(value) is dict:
            return {"dict": [self.value(list(pair))["list"] for pair in value.items()]}
        # A user's class or function: its numbers are kept, and its code is not.
        leaves = [{"value": self.value(x)} if _is_data(x) else None for x in jax.tree.leaves(value)]
        return {"custom": _name(value), "leaves": leaves}

    def _array(self, array: Any) -> Json:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            data = self._array(jax.random.key_data(array))
            return {"key": data, "impl": str(jax.random.key_impl(array))}
        if array.dtype.kind not in "biufc":
            raise TypeError(f"save cannot hold an array of {array.dtype}. Cast it to float32.")
        _, name = self._known.setdefault(id(array), (array, str(len(self._arrays))))
        if name not in self._arrays:
            self._arrays[name] = gather(array)
        return {"array": name}


class Reader:
    """`templates` are the user's objects, which supply the code that a file does not hold."""

    def __init__(self, path: Path, templates: list[Any]) -> None:
        self.path, self._templates = path, templates
        self._entries = list_arrays(path)
        if _HEADER not in self._entries:
            raise ValueError(
                f"{path} was not written by jaxrom.save. For data, use read_snapshots."
            )
        require_room(sum(x.nbytes for x in self._entries.values()), f"{path} holds large arrays")
        with reading(path):
            header = json.loads(self._entries[_HEADER].load().tobytes())
            newer, version = header["version"] > VERSION, header["version"]
        if newer:
            raise ValueError(
                f"{path} has format version {version}, and this jaxrom reads up to {VERSION}. "
                "Upgrade jaxrom."
            )
        self._header = header

    @property
    def content(self) -> Json:
        return self._header["content"]

    def value(self, node: Json) -> Any:
        match node:
            case None | bool() | int() | str():
                return node
            case {"array": name}:
                with reading(self.path):
                    array = self._entries[name].load()
                warn_if_narrowed(array.dtype, f"The data in {self.path.name}")
                return jnp.asarray(array)
            case {"key": data, "impl": impl}:
                return jax.random.wrap_key_data(self.value(data), impl=impl)
            case {"sparse": parts}:
                data, indices, shape = self.value(parts)
                return BCOO((data, indices), shape=shape)
            case {"signal": parts}:
                knots, values, held = self.value(parts)
                return construct(Signal, knots=knots, values=values, held=held)
            case {"float": text}:
                return float(text)
            case {"complex": text}:
                return complex(text)
            case {"list": items}:
                return list(map(self.value, items))
            case {"tuple": items}:
                return tuple(map(self.value, items))
            case {"dict": pairs}:
                return {self.value(key): self.value(value) for key, value in pairs}
        return self._custom(node["custom"], node["leaves"])

    def has_template(self, node: Json) -> bool:
        return any(_name(template) == node["custom"] for template in self._templates)

    def _custom(self, name: str, saved: list[Json]) -> Any:
        for template in self._templates:
            own, structure = jax.tree.flatten(template)
            if _name(template) == name and len(own) == len(saved):
                pairs = zip(own, saved, strict=True)
                leaves = [x if leaf is None else self.value(leaf["value"]) for x, leaf in pairs]
                return jax.tree.unflatten(structure, leaves)
        raise ValueError(
            f"{self.path} holds your own {name}, and files hold no code. Pass one that is built "
            "in the same way as like=, and load will fill in its numbers."
        )


def subtrees(tree: Any) -> list[Any]:
    """Every node of a pytree, the root first."""
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    return [tree, *(node for child in children if child is not tree for node in subtrees(child))]


def _is_data(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, numbers.Number | str)


def _name(value: Any) -> str:
    return getattr(value, "__name__", None) or type(value).__name__
