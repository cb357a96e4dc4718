"""A batch of calls to a model from `reduce`, with each initial state encoded."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from jaxrom.basis import Basis
from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import as_state
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves, stack
from jaxrom.core.types import Args
from jaxrom.integrate.members import read_members
from jaxrom.integrate.sweep import sweep
from jaxrom.validation.start import Start, encode_start

# The paths and initial states of so many members are held at a time.
_PART_SIZE = 512


class Members(NamedTuple):
    """What `over` names has members first, and the rest is shared.

    Attributes:
        states_of: Gives the full initial states of a range of members.
    """

    start: Start
    args: Args
    over: tuple[str, ...]
    size: int
    states_of: Callable[[range], PyTree]
    first: int = 0

    @classmethod
    def read(
        cls, rom: Any, basis: Basis, y0: Any, args: Args, over: str | Sequence[str], tau: Any = None
    ) -> "Members":
        """The arguments are `sweep`'s, but y0 is a full state, or a function of `args`."""
        inputs = {"args": args, "y0": None if callable(y0) else y0, "tau": tau}
        shared, batch, size = read_members(rom, inputs, over)
        names, given, args = tuple(batch), args, (shared | batch)["args"]
        if callable(y0) and "args" in batch:
            each = given if isinstance(given, list) else [_pick(args, i) for i in range(size)]
            start, names = stack([encode_start(basis, y0(own)) for own in each]), (*names, "y0")

            # All of them at once might not fit in memory.
            def states_of(members: range) -> PyTree:
                return stack([as_state(y0(each[i]), "y0") for i in members])

        else:
            states = y0(given) if callable(y0) else batch.get("y0", y0)
            start = encode_start(basis, states)

            def states_of(members: range) -> PyTree:
                part = slice(members.start, members.stop)
                return index_leaves(states, part) if "y0" in names else states

        if start.lost.ndim != ("y0" in names):
            raise ValueError(
                f"y0 holds states in the shape {start.lost.shape}, and over is {over!r}. Give one "
                'state, or one for each member along a first axis with "y0" in over.'
            )
        return cls(start, args, names, size, states_of)

    def parts(self) -> Iterator["Members"]:
        for first in range(0, self.size, _PART_SIZE):
            last = min(first + _PART_SIZE, self.size)
            yield Members(
                *self.pick(slice(first, last)), self.over, last - first, self.states_of, first
            )

    def initial_states(self) -> PyTree:
        return self.states_of(range(self.first, self.first + self.size))

    def sweep(self, rom: Any, a0: Any, ts: Any, **options: Any) -> Solution:
        return sweep(rom, a0, ts, over=self.over, progress=False, **options)

    def pick(self, members: int | slice) -> tuple[Start, Args]:
        start = index_leaves(self.start, members) if "y0" in self.over else self.start
        return start, _pick(self.args, members) if "args" in self.over else self.args


def has_lists(args: Args) -> bool:
    leaves = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, list))
    return any(isinstance(leaf, list) for leaf in leaves)


def _pick(args: Args, members: int | slice) -> Args:
    return map_arrays(lambda leaf: leaf[members], args)
