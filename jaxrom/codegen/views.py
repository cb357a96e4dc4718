"""Arrays as C sees them: a flat buffer, and strides into it. Most moves then cost no code."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxrom.codegen.scalars import literal

Shape = tuple[int, ...]
# A C expression for each axis.
Index = Sequence[str]


@dataclasses.dataclass(eq=False)
class Buffer:
    """Entries of one type.

    Attributes:
        name: What stands for it in statements, until its place is known.
        values: Those of a constant.
        place: The C array that holds it, unless it is a constant or scratch.
        varies: False if it depends on the parameters at most, and so is worked out once.
    """

    name: str
    dtype: Any
    size: int
    values: np.ndarray | None = None
    place: str | None = None
    varies: bool = True


@dataclasses.dataclass(frozen=True)
class View:
    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0

    @classmethod
    def of(cls, buffer: Buffer, shape: Sequence[int], offset: int = 0) -> Self:
        """In row-major order."""
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(buffer, tuple(shape), strides, offset)

    @property
    def dtype(self) -> Any:
        return self.buffer.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return self.buffer.values is not None

    @property
    def is_contiguous(self) -> bool:
        packed = self.of(self.buffer, self.shape).strides
        return all(
            n == 1 or x == y for n, x, y in zip(self.shape, self.strides, packed, strict=True)
        )

    def value(self) -> np.ndarray:
        """Of a constant."""
        values = self.buffer.values
        assert values is not None
        strides = [stride * values.itemsize for stride in self.strides]
        return np.lib.stride_tricks.as_strided(values[self.offset :], self.shape, strides)

    def at(self, index: Index = ()) -> str:
        """The C expression for one entry."""
        values = self.buffer.values
        if values is not None and values.size == 1 and values.dtype.kind != "c":
            text = literal(values[0])
            return f"({text})" if text.startswith("-") else text
        terms = [
            i if stride == 1 else f"{stride} * {i if i.isidentifier() else f'({i})'}"
            for i, stride, length in zip(index, self.strides, self.shape, strict=True)
            if stride and length > 1 and i != "0"
        ]
        terms = [str(self.offset), *terms] if self.offset or not terms else terms
        return f"{self.buffer.name}[{' + '.join(terms)}]"

    def restrided(self, shape: Sequence[int], strides: Sequence[int], shift: int = 0) -> "View":
        return View(self.buffer, tuple(shape), tuple(strides), self.offset + shift)

    def axes(self, order: Sequence[int]) -> "View":
        """With these axes in this order. Any other is read at its first entry."""
        return self.restrided([self.shape[i] for i in order], [self.strides[i] for i in order])

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "View":
        """Its own axes become these, by default the last."""
        strides = [0] * len(shape)
        axes = range(len(shape) - self.ndim, len(shape)) if axes is None else axes
        for axis, length, stride in zip(axes, self.shape, self.strides, strict=True):
            strides[axis] = 0 if length == 1 else stride
        return self.restrided(shape, strides)

    def window(
        self, starts: Sequence[int], shape: Sequence[int], steps: Sequence[int] | None = None
    ) -> "View":
        strides = np.multiply(self.strides, [1] * self.ndim if steps is None else steps)
        return self.restrided(shape, strides.tolist(), int(np.dot(starts, self.strides)))

    def along(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        """A window of one axis."""
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, step * strides[axis]
        return self.restrided(shape, strides, start * self.strides[axis])

    def entry(self, axis: int, number: int) -> "View":
        """Without that axis."""
        return self.along(axis, number, 1).axes(other_axes(self.ndim, [axis]))


def other_axes(ndim: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(ndim) if axis not in axes]
