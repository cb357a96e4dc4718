"""Sums and their kin: over axes, over windows, and running."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrom.codegen.rules.elementwise import formula
from jaxrom.codegen.rules.moves import padded
from jaxrom.codegen.statements import block, loops
from jaxrom.codegen.translator import Application, Rule, Translator
from jaxrom.codegen.views import Index, View, other_axes

# The operation on two entries, by the last word of the primitive's name.
_COMBINE = {"sum": "add", "prod": "mul", "logsumexp": "logaddexp"} | {
    name: name for name in ("max", "min", "and", "or", "xor")
}


def _neutral(how: str, dtype: np.dtype) -> Any:
    if how in ("max", "min"):
        ends: Any = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
        ends = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else ends
        return ends[how == "min"]
    return ~np.zeros((), dtype) if how == "and" else int(how == "prod")


def _reduced(code: Translator, how: str, x: View, like: Any) -> View:
    """Over the leading axes of `x`, so that the inner loop has no chain of dependent sums."""
    result = code.filled(like, _neutral(how, x.dtype))
    total = result.broadcast(x.shape)
    code.assign(total, lambda i: formula(code, _COMBINE[how], [total.at(i), x.at(i)], [x.dtype]))
    return result


def _reduce(code: Translator, op: Application) -> list[View]:
    (x,), axes = op.inputs, op.params["axes"]
    how = op.name.removeprefix("reduce_")
    return [_reduced(code, how, x.axes([*axes, *other_axes(x.ndim, axes)]), *op.results)]


def _reduce_all(code: Translator, op: Application) -> list[View]:
    """Equinox's reductions over a batch, which here is the whole array."""
    how = {"unvmap_any": "or", "unvmap_all": "and", "unvmap_max": "max"}[op.name]
    return [_reduced(code, how, op.inputs[0], *op.results)]


def sliding_windows(
    x: View, window: Sequence[int], dilations: Sequence[int], count: Sequence[int], steps: Any
) -> View:
    """The axes of the window, and then those of its positions."""
    strides = [*np.multiply(x.strides, dilations), *np.multiply(x.strides, steps)]
    return x.restrided([*window, *count], list(map(int, strides)))


def _reduce_window(code: Translator, op: Application) -> list[View]:
    (x,), (like,), params = op.inputs, op.results, op.params
    how = op.name.removeprefix("reduce_window_")
    ends = zip(params["padding"], params["base_dilation"], strict=True)
    value = code.constant(_neutral(how, x.dtype), x.dtype)
    x = padded(code, x, value, [(*pair, dilation - 1) for pair, dilation in ends])
    window = params["window_dimensions"], params["window_dilation"]
    windows = sliding_windows(x, *window, like.shape, params["window_strides"])
    return [_reduced(code, how, windows, like)]


def _running(code: Translator, op: Application) -> list[View]:
    result, axis = code.own_copy(op.inputs[0]), op.params["axis"]
    length, how = result.shape[axis], _COMBINE[op.name.removeprefix("cum")]
    ordered = result.along(axis, length - 1, length, -1) if op.params["reverse"] else result
    earlier, later = (ordered.along(axis, start, length - 1) for start in (0, 1))
    code.assign(later, lambda i: formula(code, how, [earlier.at(i), later.at(i)], [result.dtype]))
    return [result]


def _place_of_extreme(code: Translator, op: Application) -> list[View]:
    (x,), (axis,) = op.inputs, op.params["axes"]
    rows, result = x.axes([*other_axes(x.ndim, [axis]), axis]), code.filled(op.results[0], 0)

    def search(i: Index) -> str:
        entries = [rows.at([*i, "j"]), rows.at([*i, result.at(i)])]
        wins = formula(code, op.name, entries, [x.dtype], np.dtype(bool))
        return block(
            f"for (long j = 1; j < {x.shape[axis]}; ++j)", f"if ({wins}) {result.at(i)} = j;"
        )

    code.write(loops(result.shape, search), result)
    return [result]


RULES: dict[str, Rule] = {
    **{f"reduce_{how}": _reduce for how in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"reduce_window_{how}": _reduce_window for how in ("sum", "max", "min")},
    **{f"cum{how}": _running for how in ("sum", "prod", "max", "min", "logsumexp")},
    **{f"unvmap_{how}": _reduce_all for how in ("any", "all", "max")},
    "argmax": _place_of_extreme,
    "argmin": _place_of_extreme,
}
