"""Translated routines as the text of C: their tables, their small functions and their bodies."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrom.codegen.memory import allocate
from jaxrom.codegen.scalars import C_TYPES, literal, real_type, short_name
from jaxrom.codegen.statements import BUFFER, INDENT, Statement, flattened, lines_of, pruned
from jaxrom.codegen.translator import Translator
from jaxrom.codegen.views import Buffer

SETUP = "setup"


class ExportError(ValueError):
    """A model holds an operation that has no C form."""


class Listing(NamedTuple):
    """Parts of a C file. The bodies find their scratch in `m->work`.

    Attributes:
        definitions: The tables and the small functions.
        bodies: By the routine's name, and under `SETUP` the work on the parameters alone.
        reads: For each routine, the places that it touches.
        work: The length of the scratch array of each type.
    """

    definitions: str
    bodies: dict[str, str]
    reads: dict[str, set[str]]
    work: dict[Any, int]
    table_bytes: int
    is_complex: bool


def listing_of(code: Translator, routines: Mapping[str, Sequence[Statement]]) -> Listing:
    """Only what leads to a buffer with a place of its own is kept."""
    results = {name for name, buffer in code.buffers.items() if buffer.place}
    needed, kept = set(results), {}
    for name, statements in [*routines.items(), (SETUP, code.setup)]:
        kept[name] = pruned(statements, needed)
    touched = {name: {x for s in flattened(own) for x in s.buffers} for name, own in kept.items()}
    _require_c_forms([x for statements in kept.values() for x in flattened(statements)])

    used = [x for x in code.buffers.values() if any(x.name in own for own in touched.values())]
    tables = {f"table{i}": x for i, x in enumerate(x for x in used if x.values is not None)}
    scratch = {x.name: x for x in used if x.values is None and not x.place}
    offsets, work = allocate(list(kept.values()), scratch)
    places = {x.name: f"{x.place}[" for x in used if x.place}
    for name, buffer in tables.items():
        places[buffer.name] = f"{name}.values[" if buffer.dtype.kind == "c" else f"{name}["
    for name, buffer in scratch.items():
        places[name] = f"m->work.{short_name(buffer.dtype)}[{offsets[name]} + "

    bodies = {name: _body(statements, places) for name, statements in kept.items()}
    words = {word for body in bodies.values() for word in re.findall(r"(\w+)\(", body)}
    functions = [text for name, text in code.functions.items() if name in words]
    return Listing(
        definitions="\n".join([*functions, *(_table(name, x) for name, x in tables.items())]),
        bodies=bodies,
        reads={n: {p for x in own if (p := code.buffers[x].place)} for n, own in touched.items()},
        work=work,
        table_bytes=sum(x.size * x.dtype.itemsize for x in tables.values()),
        is_complex=any(x.dtype.kind == "c" for x in used),
    )


def members(lengths: Mapping[Any, int]) -> str:
    """Those of a struct with one array for each type. C has no empty struct."""
    arrays = [f"{C_TYPES[x]} {short_name(x)}[{lengths[x]}];" for x in C_TYPES if x in lengths]
    return " ".join(arrays) or "char unused;"


def initialiser(values: np.ndarray) -> str:
    """The braces and all between them, for real numbers."""
    text = ", ".join(map(literal, values))
    if len(text) < 40:
        return f"{{{text}}}"
    lines = re.findall(r"\S.{0,90}(?:,|$)", text)  # `textwrap` is slow for a million numbers.
    return "\n".join(["{", *(INDENT + line for line in lines), "}"])


def _require_c_forms(statements: Sequence[Statement]) -> None:
    if refusals := list(dict.fromkeys(x.refusal for x in statements if x.refusal)):
        raise ExportError(
            f"This model cannot be exported, as there is no C form of {'; '.join(refusals[:5])}. "
            "Write that part with other operations, or learn a model of the same runs with "
            "reduce(None, runs), which holds none of them."
        )


def _body(statements: Sequence[Statement], places: Mapping[str, str]) -> str:
    text = BUFFER.sub(lambda found: places[found[1]], "\n".join(lines_of(statements)))
    # The offsets of a buffer and of a view in it are one number.
    text = re.sub(r"\[(\d+) \+ (\d+)(?= \+|\])", lambda x: f"[{int(x[1]) + int(x[2])}", text)
    return textwrap.indent(text.replace("[0 + ", "["), INDENT)


def _table(name: str, buffer: Buffer) -> str:
    assert buffer.values is not None
    c_type, real = C_TYPES[buffer.dtype], real_type(buffer.dtype)
    numbers = initialiser(buffer.values.view(real))
    if buffer.dtype.kind != "c":
        return f"static const {c_type} {name}[{buffer.size}] = {numbers};"
    # C99 has no literal for a complex number with an infinite part.
    both = f"{C_TYPES[real]} parts[{2 * buffer.size}]; {c_type} values[{buffer.size}];"
    return f"static const union {{ {both} }} {name} = {{{numbers}}};"
