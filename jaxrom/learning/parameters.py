"""From a run's `args` to a few parameters of order 1, and their monomials."""

import math
import numbers
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.signal import without_signals
from jaxrom.core.trees import describe
from jaxrom.core.types import Args
from jaxrom.learning.features import Values, combinations, namespace, products

# Values that differ by less than this part are the same value, rounded otherwise.
_SAME = 1e-12
# A direction of the parameters that is this much narrower than the widest is their round-off.
_NARROWEST = 1e-6
# The entries of a longer array are a field, and are not named one by one.
_MOST_NAMED = 16


class ParameterMap(Kind):
    """p = (the numbers in args − center) @ directions, which spans [−1, 1] over the training runs.

    Numbers that vary together, as the entries of a field do, make one parameter.

    Attributes:
        keys: The names in `args`, by which other `args` are known to be laid out alike.
    """

    center: Float[Values, " numbers"]
    directions: Float[Values, "numbers parameters"]
    keys: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, every: list[Args]) -> Self:
        values = _table(every)
        center, varies = (values.min(axis=0) + values.max(axis=0)) / 2, _varies(values)
        halves = np.ptp(values[:, varies], axis=0) / 2
        scaled = (values - center)[:, varies] / halves
        axes = np.eye(0)
        if varies.any():
            _, widths, axes = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
            axes = axes[widths > _NARROWEST * widths[0]].T
            if axes.shape[0] == axes.shape[1]:
                axes = np.eye(len(axes))
            else:  # The middle of the ranges may then lie outside the span of the values.
                center, scaled = values.mean(axis=0), scaled - scaled.mean(axis=0)
                axes = axes / abs(scaled @ axes).max(axis=0)
        directions = np.zeros((len(center), axes.shape[1]))
        directions[varies] = axes / halves[:, None]
        return cls(center, directions, _keys(every[0]))

    @property
    def count(self) -> int:
        return self.directions.shape[1]

    def __call__(self, args: Args) -> Float[Values, " parameters"]:
        xp = namespace(self.center)
        if self.count == 0:
            return xp.zeros(0, self.center.dtype)
        values = _numbers(xp, args)
        if values.shape != self.center.shape or _keys(args) != self.keys:
            names = f", named {', '.join(self.keys)}" if self.keys else ""
            raise ValueError(
                f"This model was learned with {len(self.center)} numbers in args{names}, but these "
                f"args are {describe(args)}. Pass args= laid out as the training runs' are."
            )
        product: Any = np.matmul if xp is np else matmul
        return product(values.astype(self.center.dtype) - self.center, self.directions)


def count_monomials(parameters: int, degree: int) -> int:
    return math.comb(parameters + degree, degree)


def monomials(p: Float[Values, "*batch d"], degree: int) -> Float[Values, "*batch monomials"]:
    """Every product of at most `degree` parameters, from 1 upwards."""
    xp = namespace(p)
    with_one = xp.concatenate([xp.ones((*p.shape[:-1], 1), p.dtype), p], axis=-1)
    return products(with_one, _factors(p.shape[-1], degree))


def monomial_degrees(parameters: int, degree: int) -> Int[np.ndarray, " monomials"]:
    return np.count_nonzero(_factors(parameters, degree), axis=0)


def _factors(parameters: int, degree: int) -> Int[np.ndarray, "factors monomials"]:
    """Indices into (1, p)."""
    return combinations(tuple(range(parameters + 1)), degree) if degree else np.zeros((1, 1), int)


def constant_names(every: list[Args]) -> list[str]:
    """The parts of `args` that are the same in all runs."""
    varies, names = _varies(_table(every)), []
    for name, leaf in _numeric_leaves(every[0]):
        parts = 1 + np.iscomplexobj(leaf)
        size = parts * np.size(leaf)
        own, varies = varies[:size].reshape(*np.shape(leaf), parts).any(axis=-1), varies[size:]
        if size and not own.any():
            names.append(name)
        elif own.size <= _MOST_NAMED:
            names += [f"{name}{index.tolist()}" for index in np.argwhere(~own)]
    return names


def _table(every: list[Args]) -> Float[np.ndarray, "runs numbers"]:
    rows = [_numbers(np, args) for args in every]
    for number, (args, row) in enumerate(zip(every, rows, strict=True)):
        if row.shape != rows[0].shape or _keys(args) != _keys(every[0]):
            raise ValueError(
                f"The args of run {number} are {describe(args)}, and those of run 0 are "
                f"{describe(every[0])}. Give every run args of one layout."
            )
        if not np.isfinite(row).all():
            raise ValueError(f"The args of run {number} hold NaN or inf. Give finite parameters.")
        if (own := _others(args)) != (first := _others(every[0])):
            raise ValueError(
                f"Runs 0 and {number} differ in args that are not numbers: {first!r:.60} and "
                f"{own!r:.60}. Give such a choice as a number, or learn a model for each."
            )
    return np.array(rows, float)


def _varies(values: Float[np.ndarray, "runs numbers"]) -> np.ndarray:
    return np.ptp(values, axis=0) > _SAME * abs(values).max(axis=0)


def _numbers(xp: Any, args: Args) -> Float[Values, " numbers"]:
    pieces = [xp.zeros(0)]
    for _, leaf in _numeric_leaves(args):
        flat = xp.ravel(xp.asarray(leaf))
        pieces.append(
            xp.stack([flat.real, flat.imag], 1).ravel() if xp.iscomplexobj(flat) else flat
        )
    return xp.concatenate(pieces, dtype=pieces[0].dtype)


def _is_numeric(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, numbers.Number)


def _numeric_leaves(args: Args) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(without_signals(args))
    return [("args" + jax.tree_util.keystr(path), x) for path, x in leaves if _is_numeric(x)]


def _others(args: Args) -> list[Any]:
    leaves = jax.tree.leaves(without_signals(args))
    return [leaf for leaf in leaves if not (_is_numeric(leaf) or eqx.is_array(leaf))]


def _keys(args: Args) -> tuple[str, ...]:
    """A tuple, a list and an array of the same numbers are alike, so positions do not count."""
    leaves = jax.tree.leaves_with_path(without_signals(args))
    paths = [path for path, leaf in leaves if _is_numeric(leaf)]
    named = [key for path in paths for key in path if not hasattr(key, "idx")]
    return tuple(dict.fromkeys(jax.tree_util.keystr((key,), simple=True) for key in named))
