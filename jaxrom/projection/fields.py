"""A basis for each field in `args` that a model reads at a few entries only.

Those entries stand for the whole field, so its own derivative would be zero at all the others and
far too large at them. It is right along the training fields, and so is projected on their span.
"""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.signal import without_signals
from jaxrom.core.types import Args
from jaxrom.tracing.graph import MOST_SCALARS

_MOST_MODES = 48
# A mode this much smaller than the first is round-off.
_SMALLEST = 1e-6


class FieldBases(Kind):
    """Orthonormal modes for each field, by its name in `args`."""

    modes: dict[str, Float[Array, "k n"]]

    @classmethod
    def of(cls, every_args: Sequence[Args]) -> Self:
        """For the fields that differ between them."""
        each, modes = [named_arrays(without_signals(args)) for args in every_args], {}
        for name, first in each[0].items():
            is_field = first.size > MOST_SCALARS and first.dtype.kind == "f"
            if is_field and all(np.shape(own.get(name, ())) == first.shape for own in each):
                fields = np.array([np.ravel(own[name]) for own in each], float)
                if np.ptp(fields, axis=0).any():
                    _, sizes, found = np.linalg.svd(fields, full_matrices=False)
                    kept = found[sizes > _SMALLEST * sizes[0]][:_MOST_MODES]
                    modes[name] = jax.device_put(kept.astype(first.dtype))
        return cls(modes)

    def __call__(self, args: Args) -> Args:
        """The same values, whose derivatives see only the span."""

        def convert(path: Any, leaf: Any) -> Any:
            modes = self.modes.get(jax.tree_util.keystr(path))
            fits = modes is not None and eqx.is_inexact_array(leaf) and leaf.size == modes.shape[1]
            return _along_span(leaf, modes) if fits else leaf

        return jax.tree.map_with_path(convert, args)


def named_arrays(args: Args) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(args)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


@jax.custom_jvp
def _along_span(field: Any, modes: Any) -> Array:
    return field


@_along_span.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    field, modes = primals
    change = matmul(matmul(modes, tangents[0].ravel()), modes)
    return _along_span(field, modes), change.reshape(field.shape).astype(field.dtype)
