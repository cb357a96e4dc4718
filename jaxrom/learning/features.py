"""The features φ of a learned model, one class for each. They take NumPy or JAX arrays alike.

The search over settings runs in NumPy, since each set of features would be a compile of its own.
"""

import abc
import functools
import itertools
import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.inputs import positive_integer
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields
from jaxrom.restriction.entries import take_known

Values = Array | np.ndarray

# A tanh takes about as long as this many multiplications.
_TANH_COST = 10


def namespace(x: Values) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


class AbstractFeature(Kind):
    """Functions of the scaled coordinates x, which have a norm near 1.

    A new kind defines `size` and `__call__`, which must take NumPy and JAX arrays with batch axes.

    Attributes:
        parameter_degree: Each function enters times every monomial of the parameters up to this.
        penalty: How much more the ridge damps its weights than those of the linear feature.
        order: The degree of its functions in x, if they are monomials.
    """

    parameter_degree: int = eqx.field(default=0, static=True, kw_only=True)

    penalty: ClassVar[float] = 1.0
    order: ClassVar[int | None] = None

    def __check_init__(self) -> None:
        degree = self.parameter_degree
        if not isinstance(degree, numbers.Integral) or degree < 0:
            raise ValueError(f"parameter_degree must be 0 or a whole number, not {degree!r}.")

    @abc.abstractmethod
    def size(self, rank: int) -> int:
        """How many functions there are, for this many real coordinates."""

    @abc.abstractmethod
    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch size"]:
        """Their values."""

    def argument(self, phase: Values, x: Values, u: Values) -> Values:
        """What it is a function of. The phase is the time, scaled to [0, 1] over the runs."""
        return x

    def placed(self, xs: Float[np.ndarray, "m k"], rng: np.random.Generator) -> Self:
        """The feature, with whatever it takes from the training states."""
        return self

    def operations(self, rank: int) -> int:
        """About how many multiplications its values take."""
        return self.size(rank)


class Constant(AbstractFeature):
    """1: a source."""

    order: ClassVar[int] = 0

    def size(self, rank: int) -> int:
        return 1

    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch 1"]:
        return namespace(x).ones_like(x[..., :1])


class Linear(AbstractFeature):
    """xᵢ."""

    order: ClassVar[int] = 1

    def size(self, rank: int) -> int:
        return rank

    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch k"]:
        return x


class AbstractProducts(AbstractFeature):
    """The distinct products of `order` coordinates.

    Attributes:
        modes: Only this many coordinates take part, those that vary most. By default all do.
        most: Only this many of their products are kept, the largest.
    """

    modes: int | None = eqx.field(default=None, static=True)
    most: int | None = eqx.field(default=None, static=True)
    factors: tuple[tuple[int, ...], ...] = eqx.field(
        default=(), static=True, init=False, repr=False
    )

    order: ClassVar[int]
    # Products can fit any few runs, and are what makes a model blow up between them.
    penalty: ClassVar[float] = 10.0

    def __check_init__(self) -> None:
        for name in ("modes", "most"):
            if getattr(self, name) is not None:
                positive_integer(getattr(self, name), name)

    def size(self, rank: int) -> int:
        count = math.comb(min(self.modes or rank, rank) + self.order - 1, self.order)
        return min(count, self.most or count)

    def placed(self, xs: Float[np.ndarray, "m k"], rng: np.random.Generator) -> Self:
        def largest(sizes: Any, count: int | None) -> list[int]:
            return sorted(np.argsort(-sizes, kind="stable")[:count].tolist())

        spreads = xs.std(axis=0)
        factors = combinations(tuple(largest(spreads, self.modes)), self.order)
        kept = factors.take(largest(products(spreads, factors), self.most), axis=1)
        return with_fields(self, factors=tuple(map(tuple, kept.tolist())))

    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch size"]:
        return products(x, np.array(self.factors))


class Quadratic(AbstractProducts):
    """xᵢxⱼ for i ≤ j. With `Constant` and `Linear`, this is operator inference."""

    order: ClassVar[int] = 2


class Cubic(AbstractProducts):
    """xᵢxⱼxₖ for i ≤ j ≤ k."""

    order: ClassVar[int] = 3


class Tanh(AbstractFeature):
    """tanh(wⱼ·x + bⱼ), for a rate that no polynomial fits.

    Each unit rises from one training state to another, drawn at random. So the units lie where
    the data does, at all of its scales.

    Attributes:
        units: How many there are.
    """

    units: int = eqx.field(default=200, static=True)
    # With units last, the product takes a third of the time.
    slopes: Float[Values, "k units"] | None = eqx.field(default=None, init=False, repr=False)
    biases: Float[Values, " units"] | None = eqx.field(default=None, init=False, repr=False)

    # Each unit is about as large as all the coordinates together.
    penalty: ClassVar[float] = 100.0

    def __check_init__(self) -> None:
        positive_integer(self.units, "units")

    def size(self, rank: int) -> int:
        return self.units

    def placed(self, xs: Float[np.ndarray, "m k"], rng: np.random.Generator) -> Self:
        first, second = xs[rng.integers(len(xs), size=(2, self.units))]
        # Two states that nearly coincide would make a step function.
        squares = np.maximum(np.sum((second - first) ** 2, axis=1, keepdims=True), 0.1)
        slopes = 2 * (second - first) / squares
        return with_fields(
            self, slopes=slopes.T.copy(), biases=-np.sum(slopes * (first + second), 1) / 2
        )

    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch units"]:
        product: Any = np.matmul if isinstance(x, np.ndarray) else matmul
        return namespace(x).tanh(product(x, self.slopes) + self.biases)

    def operations(self, rank: int) -> int:
        return self.units * (rank + _TANH_COST)


class Forcing(AbstractFeature):
    """Cubic B-splines in time, for a source that follows the clock. Past the runs it stays level.

    Attributes:
        pieces: Into how many equal pieces the runs' times are cut.
    """

    pieces: int = eqx.field(default=32, static=True)

    def __check_init__(self) -> None:
        positive_integer(self.pieces, "pieces")

    def size(self, rank: int) -> int:
        return self.pieces + 3

    def argument(self, phase: Values, x: Values, u: Values) -> Values:
        return phase

    def __call__(self, x: Float[Values, "*batch 1"]) -> Float[Values, "*batch size"]:
        xp = namespace(x)
        knots = xp.arange(-1, self.pieces + 2, dtype=x.dtype)
        distances = abs(self.pieces * xp.clip(x, 0, 1) - knots)
        return (xp.maximum(2 - distances, 0) ** 3 - 4 * xp.maximum(1 - distances, 0) ** 3) / 6


class Inputs(AbstractFeature):
    """The signals in `args`, scaled to [−1, 1]. It is added wherever the runs have signals.

    Attributes:
        degree: Their products up to this degree enter.
        bilinear: Whether each input times each coordinate does too, as for a flow that cools.
    """

    degree: int = eqx.field(default=1, static=True)
    bilinear: bool = eqx.field(default=False, static=True)
    count: int = eqx.field(default=0, static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        positive_integer(self.degree, "degree")

    def size(self, rank: int) -> int:
        return (
            math.comb(self.count + self.degree, self.degree) - 1 + self.bilinear * self.count * rank
        )

    def argument(self, phase: Values, x: Values, u: Values) -> Values:
        return namespace(x).concatenate([u, x], axis=-1)

    def __call__(self, x: Float[Values, "*batch _"]) -> Float[Values, "*batch size"]:
        u, x, among = x[..., : self.count], x[..., self.count :], tuple(range(self.count))
        values = [products(u, combinations(among, order + 1)) for order in range(self.degree)]
        if self.bilinear:
            values.append((u[..., :, None] * x[..., None, :]).reshape(*x.shape[:-1], -1))
        return namespace(x).concatenate(values, axis=-1)


def with_inputs(features: Sequence[AbstractFeature], count: int) -> list[AbstractFeature]:
    """For runs with that many inputs."""
    own = [with_fields(x, count=count) for x in features if isinstance(x, Inputs)]
    others = [x for x in features if not isinstance(x, Inputs)]
    return others + (own or [with_fields(Inputs(), count=count)]) * bool(count)


@functools.lru_cache(maxsize=64)
def combinations(among: tuple[int, ...], order: int) -> Int[np.ndarray, "order count"]:
    """The factors of each distinct product of `order` entries."""
    return np.array(list(itertools.combinations_with_replacement(among, order)), np.int32).T


def products(
    x: Float[Values, "*batch k"], factors: Int[np.ndarray, "order count"]
) -> Float[Values, "*batch count"]:
    take: Any = np.take if isinstance(x, np.ndarray) else take_known
    return functools.reduce(operator.mul, (take(x, indices, x.ndim - 1) for indices in factors))
