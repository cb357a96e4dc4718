"""How many modes to keep."""

import dataclasses
import numbers
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxrom.core.inputs import one_of, positive_integer

EnergyRule = Literal["squares", "sum"]


@dataclasses.dataclass(frozen=True)
class Truncation:
    """A rank, or a fraction of Σσ² ("squares") or of Σσ ("sum")."""

    rank: int | None
    energy: float | None
    rule: EnergyRule
    most: int | None = None  # A cap on the count that `energy` gives.

    def count(self, values: Float[np.ndarray, " r"], tail_energy: float = 0.0) -> int:
        """The modes asked for; more than `len(values)` if those fall short.

        `tail_energy` is the Σσ² of the singular values that were not computed.
        """
        if self.energy is None:
            return self.rank or 0
        terms = values**2 if self.rule == "squares" else values
        # Summing from the small end keeps tails that 1 − cumsum would round away.
        tails = np.append(np.cumsum(terms[::-1])[::-1], 0) + tail_energy
        count = max(int(np.sum(tails > (1 - self.energy) * tails[0] * (1 + 1e-12))), 1)
        return min(count, self.most or count)


def read_truncations(
    rank: Any, energy: Any, rule: EnergyRule, blocks: int, most: Any
) -> list[Truncation]:
    """One checked truncation for each block."""
    if (rank is None) == (energy is None):
        raise ValueError(f"Give exactly one of rank and energy, not rank={rank}, energy={energy}.")
    if most is not None and energy is None:
        raise ValueError("max_rank caps the rank that energy gives. With rank, drop it.")
    most = None if most is None else positive_integer(most, "max_rank")
    one_of(rule, ("squares", "sum"), "energy_rule")
    name, given = ("rank", rank) if energy is None else ("energy", energy)
    values = np.array(given, dtype=object).tolist()
    values = values if isinstance(values, list) else [values] * blocks
    if len(values) != blocks:
        raise ValueError(f"{name} has {len(values)} entries, but the basis has {blocks} block(s).")
    if energy is None:
        return [Truncation(positive_integer(value, "rank"), None, rule) for value in values]
    for value in values:
        if not (isinstance(value, numbers.Real) and 0 < float(value) <= 1):
            raise ValueError(f"energy must be a fraction in (0, 1], such as 0.99, not {value!r}.")
    return [Truncation(None, float(value), rule, most) for value in values]
