"""A restricted function, as a list of instructions on numbered slots."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxrom.restriction.entries import Ids
from jaxrom.tracing.graph import Level

Slots = dict[int, Any]


class Instruction(NamedTuple):
    function: Callable[..., Sequence[Any]]
    reads: list[int]
    writes: list[int]
    level: Level


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Slot `i` takes the entries `needs[i]` of input `i`."""

    needs: list[Ids]
    constants: Slots
    instructions: list[Instruction]
    results: list[int]
    whole: tuple[str, ...]

    def __call__(self, *inputs: Any) -> list[Any]:
        slots = dict(enumerate(inputs))
        return self.finish(slots | self.prepare(slots))

    def prepare(self, parameters: Slots) -> Slots:
        """Do what depends on neither time nor state, and keep what the rest reads of it."""
        slots = self._run(parameters, early=True)
        made = slots.keys() - self.constants.keys()
        return {slot: slots[slot] for slot in self._read_late if slot in made}

    def finish(self, slots: Slots) -> list[Any]:
        slots = self._run(slots, early=False)
        return [slots[slot] for slot in self.results]

    @functools.cached_property
    def _read_late(self) -> list[int]:
        late = (step for step in self.instructions if step.level > Level.PARAMETER)
        return sorted({*self.results, *(slot for step in late for slot in step.reads)})

    def _run(self, given: Slots, early: bool) -> Slots:
        slots = self.constants | given
        for function, reads, writes, level in self.instructions:
            if (level <= Level.PARAMETER) == early:
                slots.update(zip(writes, function(*(slots[slot] for slot in reads)), strict=True))
        return slots
