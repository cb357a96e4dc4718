"""From a function to the same function on a few rows.

`planner` walks the function's graph backwards from the wanted rows, and asks a rule for each
operation which entries of its operands it needs. The result is a `program` of plain JAX on those
entries alone.
"""

from jaxrom.restriction.restrict import Restriction, restrict

__all__ = ["Restriction", "restrict"]
