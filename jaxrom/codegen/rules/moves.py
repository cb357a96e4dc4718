"""Operations that move entries to places that are known beforehand."""

import itertools
from collections.abc import Sequence

from jaxrom.codegen.translator import Application, Rule, Translator
from jaxrom.codegen.views import View, other_axes


def padded(code: Translator, x: View, value: View, config: Sequence[Sequence[int]]) -> View:
    """By (before, after, between) for each axis. A negative number cuts entries off."""
    lows, highs, gaps = ([row[i] for row in config] for i in range(3))
    spread = [n + max(n - 1, 0) * gap for n, gap in zip(x.shape, gaps, strict=True)]
    before, after = ([max(n, 0) for n in ends] for ends in (lows, highs))
    whole = list(map(sum, zip(before, spread, after, strict=True)))
    if tuple(whole) != x.shape:
        result = code.copy(code.new(whole, x.dtype), value)
        code.copy(result.window(before, x.shape, [gap + 1 for gap in gaps]), x)
        x = result
    shape = list(map(sum, zip(lows, spread, highs, strict=True)))
    return x.window([max(-n, 0) for n in lows], shape)


def _reshape(code: Translator, op: Application) -> list[View]:
    (x,), shape = op.inputs, op.results[0].shape
    x = x if op.params["dimensions"] is None else x.axes(op.params["dimensions"])
    own, new = ([i for i, n in enumerate(lengths) if n != 1] for lengths in (x.shape, shape))
    if x.axes(own).shape == tuple(shape[i] for i in new):  # Only axes of length 1 come or go.
        return [x.axes(own).broadcast(shape, new)]
    if x.is_constant:
        return [code.constant(x.value().reshape(shape))]
    if not x.is_contiguous:
        (x,) = code.as_early_as([x], lambda: [code.own_copy(x)])
    return [View.of(x.buffer, shape, x.offset)]


def _broadcast(_: Translator, op: Application) -> list[View]:
    return [op.inputs[0].broadcast(op.params["shape"], op.params["broadcast_dimensions"])]


def _squeeze(_: Translator, op: Application) -> list[View]:
    return [x.axes(other_axes(x.ndim, op.params["dimensions"])) for x in op.inputs]


def _transpose(_: Translator, op: Application) -> list[View]:
    return [op.inputs[0].axes(op.params["permutation"])]


def _slice(_: Translator, op: Application) -> list[View]:
    starts, steps = op.params["start_indices"], op.params["strides"]
    return [op.inputs[0].window(starts, op.results[0].shape, steps)]


def _reverse(_: Translator, op: Application) -> list[View]:
    (x,) = op.inputs
    for axis in op.params["dimensions"]:
        x = x.along(axis, max(x.shape[axis] - 1, 0), x.shape[axis], -1)
    return [x]


def _pieces(whole: View, axis: int, sizes: Sequence[int]) -> list[View]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [whole.along(axis, start, int(size)) for start, size in zip(starts, sizes, strict=False)]


def _entries(whole: View, axis: int) -> list[View]:
    return [whole.entry(axis, number) for number in range(whole.shape[axis])]


def _split(_: Translator, op: Application) -> list[View]:
    return _pieces(op.inputs[0], op.params["axis"], op.params["sizes"])


def _unstack(_: Translator, op: Application) -> list[View]:
    return _entries(op.inputs[0], op.params["axis"])


def _concatenate(code: Translator, op: Application) -> list[View]:
    result, axis = code.like(*op.results), op.params["dimension"]
    code.copy_all(_pieces(result, axis, [x.shape[axis] for x in op.inputs]), op.inputs)
    return [result]


def _stack(code: Translator, op: Application) -> list[View]:
    result = code.like(*op.results)
    code.copy_all(_entries(result, op.params["axis"]), op.inputs)
    return [result]


def _tile(code: Translator, op: Application) -> list[View]:
    (x,), result = op.inputs, code.like(*op.results)
    shape = [n for pair in zip(op.params["reps"], x.shape, strict=True) for n in pair]
    code.copy(View.of(result.buffer, shape), x.broadcast(shape, range(1, len(shape), 2)))
    return [result]


def _pad(code: Translator, op: Application) -> list[View]:
    x, value = op.inputs
    return [padded(code, x, value, op.params["padding_config"])]


VIEWS: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "unstack": _unstack,
}
RULES: dict[str, Rule] = {"concatenate": _concatenate, "pad": _pad, "stack": _stack, "tile": _tile}
