"""The names of the types that every part shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

Time: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
# An array or a pytree of arrays, real or complex. Rates are laid out as states are.
State: TypeAlias = PyTree[Inexact[Array, "..."]]
Coordinates: TypeAlias = Inexact[Array, " k"]
# Floats and arrays, which are traced, beside static integers, strings and functions.
Args: TypeAlias = PyTree
RightHandSide: TypeAlias = Callable[[Any, State, Args], State]
