"""The C form of each primitive. A rule takes the `Translator` and an `Application`."""

from jaxrom.codegen.rules import control, elementwise, indexing, linear_algebra, moves, reductions
from jaxrom.codegen.translator import Translator

RULES = (
    elementwise.RULES
    | moves.RULES
    | indexing.RULES
    | reductions.RULES
    | linear_algebra.RULES
    | control.RULES
)
TRANSPARENT = moves.VIEWS | control.CALLS


def new_translator() -> Translator:
    return Translator(RULES, TRANSPARENT)
