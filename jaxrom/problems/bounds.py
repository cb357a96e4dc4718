"""Parameters between a lowest and a highest `args`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jaxrom.core.inputs import is_list_of_numbers
from jaxrom.core.types import Args

# A number whose bounds have one sign, and differ by this factor, is spread on a log scale.
_LOGARITHMIC = 10
_DRAWN = 256


def read_bounds(bounds: Any) -> tuple[Args, Args]:
    """With floats in each leaf that varies."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(
            f"bounds must be a pair (lowest, highest), each laid out as args, not {bounds!r:.60}."
        )
    structure: Any
    (lows, structure), (highs, other) = (
        jax.tree.flatten_with_path(each, is_leaf=is_list_of_numbers) for each in bounds
    )
    if structure != other or any(
        np.shape(x[1]) != np.shape(y[1]) for x, y in zip(lows, highs, strict=True)
    ):
        raise ValueError(
            f"The two bounds must be laid out alike, as args is, but they are {bounds[0]!r:.60} "
            f"and {bounds[1]!r:.60}."
        )
    pairs = [
        _read_leaf(f"args{jax.tree_util.keystr(path)}", low, high)
        for (path, low), (_, high) in zip(lows, highs, strict=True)
    ]
    if all(low is high for low, high in pairs):
        raise ValueError("The two bounds are equal. Let some number differ, or give args= instead.")
    return structure.unflatten(x for x, _ in pairs), structure.unflatten(x for _, x in pairs)


def _read_leaf(name: str, low: Any, high: Any) -> tuple[Any, Any]:
    if np.array_equal(low, high):
        return low, low
    ends = np.array([low, high]) if eqx.is_array_like(low) or is_list_of_numbers(low) else None
    if ends is None or ends.dtype.kind not in "iuf" or not np.isfinite(ends).all():
        raise ValueError(
            f"The bounds of {name} must be finite real numbers, not {low!r:.40} and {high!r:.40}. "
            "List such choices in train_args instead."
        )
    if (ends[0] > ends[1]).any():
        raise ValueError(
            f"The lowest {name}, {low!r:.40}, is above the highest, {high!r:.40}. bounds is "
            "(lowest, highest), and not a pair for each parameter."
        )
    ends = ends if ends.dtype.kind == "f" else ends.astype(float)
    return tuple(ends if ends.ndim > 1 else ends.tolist())  # type: ignore[return-value]


def unit_points(lowest: Args, highest: Args) -> Float[np.ndarray, "points numbers"]:
    """Sobol points for the numbers that vary, each from 0 to 1. Every call gives the same."""
    pairs = zip(jax.tree.leaves(lowest), jax.tree.leaves(highest), strict=True)
    return qmc.Sobol(int(sum(np.sum(low != high) for low, high in pairs)), seed=0).random(_DRAWN)


def draw_between(lowest: Args, highest: Args) -> list[Args]:
    """The `args` at those points."""
    (lows, structure), highs = jax.tree.flatten(lowest), jax.tree.leaves(highest)
    varying = [i for i, low in enumerate(lows) if not np.array_equal(low, highs[i])]
    low, high = (np.concatenate([np.ravel(own[i]) for i in varying]) for own in (lows, highs))
    units = np.zeros((_DRAWN, len(low)))
    units[:, low < high] = unit_points(lowest, highest)
    with np.errstate(divide="ignore", invalid="ignore"):
        geometric = low * (high / low) ** units
    points = np.where(_is_logarithmic(low, high), geometric, low + units * (high - low))
    ends = np.cumsum([np.size(lows[i]) for i in varying])[:-1]

    def as_args(point: Float[np.ndarray, " numbers"]) -> Args:
        leaves = list(lows)
        for i, piece in zip(varying, np.split(point, ends), strict=True):
            like = lows[i]
            leaves[i] = (
                piece.reshape(like.shape).astype(like.dtype) if np.ndim(like) else piece.item()
            )
        return jax.tree.unflatten(structure, leaves)

    return list(map(as_args, points))


def _is_logarithmic(low: Any, high: Any) -> Any:
    return ((low > 0) & (high >= _LOGARITHMIC * low)) | ((high < 0) & (low <= _LOGARITHMIC * high))
