"""The features φ of a learned model, one class for each. They take NumPy or JAX arrays alike.

The search over settings runs in NumPy, since each set of features would be a compile of its own.
"""

import abc
import functools
import itertools
import math
import numbers
import operator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.inputs import positive_integer
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.trees import with_fields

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
        reads_time: Whether it takes the time in place of x, scaled to [0, 1] over the runs.
    """

    parameter_degree: int = eqx.field(default=0, static=True, kw_only=True)

    penalty: ClassVar[float] = 1.0
    order: ClassVar[int | None] = None
    reads_time: ClassVar[bool] = False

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
    """

    modes: int | None = eqx.field(default=None, static=True)
    among: tuple[int, ...] = eqx.field(default=(), static=True, init=False, repr=False)

    order: ClassVar[int]
    # Products can fit any few runs, and are what makes a model blow up between them.
    penalty: ClassVar[float] = 10.0

    def __check_init__(self) -> None:
        if self.modes is not None:
            positive_integer(self.modes, "modes")

    def size(self, rank: int) -> int:
        return math.comb(min(self.modes or rank, rank) + self.order - 1, self.order)

    def placed(self, xs: Float[np.ndarray, "m k"], rng: np.random.Generator) -> Self:
        largest = np.argsort(-xs.std(axis=0), kind="stable")[: self.modes]
        return with_fields(self, among=tuple(sorted(largest.tolist())))

    def __call__(self, x: Float[Values, "*batch k"]) -> Float[Values, "*batch size"]:
        return products(x, combinations(self.among, self.order))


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

    reads_time: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive_integer(self.pieces, "pieces")

    def size(self, rank: int) -> int:
        return self.pieces + 3

    def __call__(self, x: Float[Values, "*batch 1"]) -> Float[Values, "*batch size"]:
        xp = namespace(x)
        knots = xp.arange(-1, self.pieces + 2, dtype=x.dtype)
        distances = abs(self.pieces * xp.clip(x, 0, 1) - knots)
        return (xp.maximum(2 - distances, 0) ** 3 - 4 * xp.maximum(1 - distances, 0) ** 3) / 6


@functools.lru_cache(maxsize=64)
def combinations(among: tuple[int, ...], order: int) -> Int[np.ndarray, "order count"]:
    """The factors of each distinct product of `order` entries."""
    return np.array(list(itertools.combinations_with_replacement(among, order)), np.int32).T


def products(
    x: Float[Values, "*batch k"], factors: Int[np.ndarray, "order count"]
) -> Float[Values, "*batch count"]:
    return functools.reduce(operator.mul, (x[..., indices] for indices in factors))
