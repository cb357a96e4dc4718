"""Operations that read or write at indices which are data. None ever leaves its array."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrom.codegen.rules.elementwise import formula
from jaxrom.codegen.statements import block, loops
from jaxrom.codegen.translator import Application, Rule, Translator
from jaxrom.codegen.views import Index, View, other_axes

_MODES = jax.lax.GatherScatterMode
_INDEX = np.dtype("int64")


def _clamped(code: Translator, start: str, last: int) -> str:
    function = code.function("clamp_index", _INDEX, [_INDEX] * 2, "x < 0 ? 0 : x > y ? y : x")
    return f"{function}({start}, {last})"


def _is_within(code: Translator, start: str, last: int) -> str:
    function = code.function("is_within", np.dtype(bool), [_INDEX] * 2, "x >= 0 && x <= y")
    return f"{function}({start}, {last})"


def _shifted(code: Translator, whole: View, starts: Sequence[View], part: Any, i: Index) -> str:
    """The entry of `whole` that is the entry `i` of its part."""
    lasts = np.subtract(whole.shape, part.shape)
    places = zip(starts, lasts, i, strict=True)
    return whole.at([f"{_clamped(code, x.at(), n)} + {j}" if n else j for x, n, j in places])


def _dynamic_slice(code: Translator, op: Application) -> list[View]:
    (whole, *starts), part = op.inputs, code.like(*op.results)
    return [code.assign(part, lambda i: _shifted(code, whole, starts, part, i))]


def _dynamic_update_slice(code: Translator, op: Application) -> list[View]:
    given, part, *starts = op.inputs
    whole = code.own_copy(given)
    text = loops(part.shape, lambda i: f"{_shifted(code, whole, starts, part, i)} = {part.at(i)};")
    code.write(text, whole)
    return [whole]


def _for_each_window_entry(
    code: Translator,
    whole: View,
    indices: View,
    windows: View,
    numbers: Sequence[Sequence[int]],
    clamps: bool,
    statement: Callable[[str, str], str],
) -> str:
    """`statement(entry of whole, entry of windows)`, as a gather or a scatter pairs them.

    Args:
        numbers: The dimension numbers, whose five fields mean the same for both.
        clamps: Whether a window that sticks out is moved inside. Otherwise it is passed over.
    """
    window_axes, collapsed, indexed, batch_axes, index_batch_axes = numbers
    spanned = other_axes(whole.ndim, [*collapsed, *batch_axes])
    lengths = dict(zip(spanned, windows.axes(window_axes).shape, strict=True))
    lasts = [whole.shape[axis] - lengths.get(axis, 1) for axis in indexed]
    windows = windows.axes([*other_axes(windows.ndim, window_axes), *window_axes])
    count = indices.ndim - 1

    def at_window(which: Index) -> str:
        starts = [indices.at([*which, str(j)]) for j in range(len(indexed))]
        limits = list(zip(starts, lasts, strict=True))
        origin = [_clamped(code, *limit) for limit in limits] if clamps else starts

        def at_entry(inside: Index) -> str:
            terms: list[list[str]] = [[] for _ in whole.shape]
            batches = [which[axis] for axis in index_batch_axes]
            for axes, parts in (indexed, origin), (spanned, inside), (batch_axes, batches):
                for axis, part in zip(axes, parts, strict=True):
                    terms[axis] += [part] * (part != "0")
            place = [" + ".join(parts) or "0" for parts in terms]
            return statement(whole.at(place), windows.at([*which, *inside]))

        text = loops(windows.shape[count:], at_entry, "j")
        if clamps or not limits:
            return text
        return block(f"if ({' && '.join(_is_within(code, *limit) for limit in limits)})", text)

    return loops(windows.shape[:count], at_window) if windows.size else ""


def _gather(code: Translator, op: Application) -> list[View]:
    (whole, indices), fills = op.inputs, op.params["mode"] == _MODES.FILL_OR_DROP
    (like,), numbers = op.results, op.params["dimension_numbers"]
    result = code.filled(like, op.params["fill_value"]) if fills else code.like(like)
    read = "{1} = {0};".format
    code.write(
        _for_each_window_entry(code, whole, indices, result, numbers, not fills, read), result
    )
    return [result]


def _scatter(code: Translator, op: Application) -> list[View]:
    given, indices, updates = op.inputs
    result, how = code.own_copy(given), op.name[len("scatter-") :]

    def update(old: str, new: str) -> str:
        return f"{old} = {formula(code, how, [old, new], [given.dtype]) if how else new};"

    numbers, clamps = op.params["dimension_numbers"], op.params["mode"] == _MODES.CLIP
    text = _for_each_window_entry(code, result, indices, updates, numbers, clamps, update)
    code.write(text, result)
    return [result]


def _sort(code: Translator, op: Application) -> list[View]:
    """By insertion, which is stable, and needs no memory but one entry of each operand."""
    axis, results = op.params["dimension"], list(map(code.own_copy, op.inputs))
    rows = [x.axes([*other_axes(x.ndim, [axis]), axis]) for x in results]
    spares = [code.new((), x.dtype) for x in results]

    def sort_row(i: Index) -> str:
        pairs = [(row.at([*i, "k"]), row.at([*i, "k - 1"])) for row in rows]
        test = "0"
        for number in reversed(range(op.params["num_keys"])):
            before, after = (
                formula(code, "sorts_before", pair, [rows[number].dtype], np.dtype(bool))
                for pair in (pairs[number], pairs[number][::-1])
            )
            test = f"({before} || (!{after} && {test}))"
        swaps = "\n".join(
            f"{spare.at()} = {x};\n{x} = {y};\n{y} = {spare.at()};"
            for spare, (x, y) in zip(spares, pairs, strict=True)
        )
        insert = block(f"for (long k = j; k > 0 && {test}; --k)", swaps)
        return block(f"for (long j = 1; j < {rows[0].shape[-1]}; ++j)", insert)

    code.write(loops(rows[0].shape[:-1], sort_row), *results, *spares)
    return results


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
    **{f"scatter{m}{how}": _scatter for m in "-_" for how in ("add", "sub", "mul", "min", "max")},
    "sort": _sort,
}
