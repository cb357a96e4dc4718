"""The numbers of `args` that stay free in an exported model, as one vector."""

import dataclasses
from collections.abc import Collection
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.signal import is_signal, scalar_names
from jaxrom.core.types import Args
from jaxrom.folding.subgraph import from_real
from jaxrom.tracing.graph import MOST_SCALARS
from jaxrom.validation.numbers import IMAGINARY
from jaxrom.validation.ranges import Ranges


@dataclasses.dataclass(frozen=True, eq=False)
class FreeParameters:
    """Floats are free, but for a field that was the same in all training runs.

    Attributes:
        args: With the start values.
        keys: The free leaves, by the names that `Ranges` has for them.
    """

    args: Args
    keys: tuple[str, ...]

    @classmethod
    def of(cls, args: Args, varied: Collection[str]) -> Self:
        """`args` are as `as_args` returns them."""
        keys = [
            key
            for key, (_, leaf) in _leaves(args).items()
            if eqx.is_inexact_array(leaf) and (0 < leaf.size <= MOST_SCALARS or key in varied)
        ]
        found = cls(args, tuple(keys))
        if not (finite := np.isfinite(found.values)).all():
            raise ValueError(
                f"{found.names[finite.argmin()]} is NaN or inf. Give it a finite value."
            )
        return found

    @property
    def names(self) -> list[str]:
        return [x for name, leaf in self._free for x in real_names(name, leaf)]

    @property
    def fixed_names(self) -> list[str]:
        """Of the other leaves, but for signals."""
        leaves = _leaves(self.args).items()
        return [name for key, (name, x) in leaves if key not in self.keys and not is_signal(x)]

    @property
    def values(self) -> Float[np.ndarray, " parameters"]:
        return self._vector([(np.real(leaf), np.imag(leaf)) for _, leaf in self._free])

    def bounds(self, ranges: Ranges | None) -> tuple[np.ndarray, np.ndarray]:
        """What was validated of each number, and no limit where nothing is known."""

        def ends(known: dict[str, Any], unknown: float) -> np.ndarray:
            keys = [(key, key + IMAGINARY) for key in self.keys]
            return self._vector([[known.get(key, unknown) for key in pair] for pair in keys])

        lows, highs = ({}, {}) if ranges is None else (ranges.lows, ranges.highs)
        return ends(lows, -np.inf), ends(highs, np.inf)

    def __call__(self, p: Float[Array, " parameters"]) -> Args:
        if not self.keys:
            return self.args
        free = dict(zip(self.keys, from_real(p, [x for _, x in self._free]), strict=True))
        leaves = [free.get(key, leaf) for key, (_, leaf) in _leaves(self.args).items()]
        return jax.tree.unflatten(jax.tree.structure(self.args, is_leaf=is_signal), leaves)

    @property
    def _free(self) -> list[tuple[str, Any]]:
        return list(map(_leaves(self.args).__getitem__, self.keys))

    def _vector(self, parts: list[Any]) -> Float[np.ndarray, " parameters"]:
        """From the real and the imaginary part of each free leaf."""
        pieces = [np.zeros(0)]
        for (_, leaf), pair in zip(self._free, parts, strict=True):
            own = [np.broadcast_to(x, leaf.shape) for x in pair[: 1 + np.iscomplexobj(leaf)]]
            pieces.append(np.stack(own, axis=-1).ravel())
        return np.concatenate(pieces).astype(float)


def real_names(name: str, array: Any) -> list[str]:
    """One for each real number of an array. A complex one is two."""
    parts = [".real", ".imag"] if array.dtype.kind == "c" else [""]
    return [x + part for x in scalar_names({name: array.shape}) for part in parts]


def _leaves(args: Args) -> dict[str, tuple[str, Any]]:
    """By its key, each one's name for users and its value. A signal is one leaf."""
    found = jax.tree.leaves_with_path(args, is_leaf=is_signal)
    return {"args" + jax.tree_util.keystr(path): (_name(path), leaf) for path, leaf in found}


def _name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    is_numbered = not path or isinstance(path[0], jax.tree_util.SequenceKey)
    return "args" + jax.tree_util.keystr(path) if is_numbered else name
