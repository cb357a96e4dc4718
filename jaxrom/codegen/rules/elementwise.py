"""Operations on each entry, with XLA's values where C's differ or are undefined."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrom.codegen.scalars import C_TYPES, literal, real_type
from jaxrom.codegen.translator import Application, NoRuleError, Rule, Translator
from jaxrom.codegen.views import View

# A formula of x, y and z for each kind of operand: f(loat), c(omplex), i(nteger), u(nsigned) and
# b(oolean). $ is libm's suffix for single precision, BITS the width, and REAL the type of a part.
_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LIBM = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt".split()
_REAL_LIBM = "cbrt ceil floor erf erfc lgamma exp2 log2".split()
# In the total order, a NaN lies beyond the infinity of its sign, and −0 below 0.
_BEYOND = "(isnan({0}) ? (signbit({0}) ? -1 : 1) : 0)"
_TOTAL = f"{_BEYOND.format('{0}')} < {_BEYOND.format('{1}')} || {{0}} < {{1}} || " + (
    "({0} == {1} && signbit({0}) && !signbit({1}))"
)
_UNSIGNED = "(uintBITS_t)"

_FORMULAS: dict[str, dict[str, str]] = {
    # Signed overflow is undefined in C, and wraps in JAX.
    **{n: {"fc": f"x {o} y", "iu": f"(uint64_t)x {o} (uint64_t)y"} for n, o in _INFIX.items()},
    **{name: {"fiub": f"x {sign} y"} for name, sign in _COMPARISONS.items()},
    **{name: {"f": f"{name}$(x)", "c": f"c{name}$(x)"} for name in _LIBM},
    **{name: {"f": f"{name}$(x)"} for name in _REAL_LIBM},
    "eq": {"fciub": "x == y"},
    "ne": {"fciub": "x != y"},
    "lt_to": {"f": _TOTAL.format("x", "y"), "iub": "x < y"},
    "le_to": {"f": f"!({_TOTAL.format('y', 'x')})", "iub": "x <= y"},
    "neg": {"fc": "-x", "iu": "0 - (uint64_t)x"},
    "square": {"fc": "x * x", "iu": "(uint64_t)x * (uint64_t)x"},
    "one_minus_square": {"fc": "(1 + x) * (1 - x)"},  # In later versions' tangent of tanh.
    "div": {
        "fc": "x / y",
        "i": "y == 0 ? -1 : y == -1 ? (int64_t)(0 - (uint64_t)x) : x / y",
        "u": "y == 0 ? UINT64_MAX : (uint64_t)x / y",
    },
    "rem": {"f": "fmod$(x, y)", "i": "y == 0 ? x : y == -1 ? 0 : x % y", "u": "y == 0 ? x : x % y"},
    "max": {"f": "x > y || x != x ? x : y", "iub": "x > y ? x : y"},
    "min": {"f": "x < y || x != x ? x : y", "iub": "x < y ? x : y"},
    "abs": {"f": "fabs$(x)", "c": "cabs$(x)", "i": "x < 0 ? (int64_t)(0 - (uint64_t)x) : x"},
    "sign": {"fi": "x > 0 ? 1 : x < 0 ? -1 : x", "u": "x != 0", "c": "x == 0 ? x : x / cabs$(x)"},
    "pow": {"f": "pow$(x, y)", "c": "y == 0 ? 1 : cpow$(x, y)"},
    "rsqrt": {"f": "1 / sqrt$(x)", "c": "1 / csqrt$(x)"},
    "logistic": {"f": "1 / (1 + exp$(-x))", "c": "1 / (1 + cexp$(-x))"},
    "expm1": {"f": "expm1$(x)", "c": "2 * cexp$(x / 2) * csinh$(x / 2)"},
    "log1p": {"f": "log1p$(x)", "c": "cabs$(x) < 1 ? 2 * catanh$(x / (2 + x)) : clog$(1 + x)"},
    "atan2": {"f": "atan2$(x, y)"},
    "nextafter": {"f": "nextafter$(x, y)"},
    "is_finite": {"f": "isfinite(x) != 0"},
    "real": {"c": "creal$(x)"},
    "imag": {"c": "cimag$(x)"},
    "conj": {"c": "conj$(x)", "f": "x"},
    # x + y * I would turn an infinite part into NaN.
    "complex": {
        "f": "union { REAL parts[2]; REAL _Complex whole; } z = {{x, y}}; return z.whole;",
    },
    "and": {"iub": "x & y"},
    "or": {"iub": "x | y"},
    "xor": {"iub": "x ^ y"},
    "not": {"iu": "~x", "b": "!x"},
    "shift_left": {"iu": f"{_UNSIGNED}y >= BITS ? 0 : (uint64_t)x << y"},
    "shift_right_logical": {"iu": f"{_UNSIGNED}y >= BITS ? 0 : {_UNSIGNED}x >> y"},
    "shift_right_arithmetic": {"iu": f"(intBITS_t)x >> ({_UNSIGNED}y >= BITS ? BITS - 1 : y)"},
}
# Those that no primitive is named for.
_OWN: dict[str, dict[str, str]] = {
    "round_away": {"f": "round$(x)"},
    "round_even": {"f": "nearbyint$(x)"},
    "logaddexp": {"f": "x == y ? x + log$(2) : (x > y ? x : y) + log1p$(exp$(-fabs$(x - y)))"},
    # In a sort, NaN comes last. In `argmax` and `argmin`, the first NaN wins.
    "sorts_before": {"f": "x < y || (y != y && x == x)", "iub": "x < y"},
    "argmax": {"f": "x > y || (x != x && y == y)", "iub": "x > y"},
    "argmin": {"f": "x < y || (x != x && y == y)", "iub": "x < y"},
}


def formula(
    code: Translator, name: str, operands: Sequence[str], types: Sequence[Any], result: Any = None
) -> str:
    """The C expression for an operation on these expressions. One type may stand for all."""
    dtype, types = types[0], [*types, *[types[0]] * (len(operands) - len(types))]
    by_kind = (_FORMULAS.get(name) or _OWN[name]).items()
    if not (body := next((text for kinds, text in by_kind if dtype.kind in kinds), "")):
        raise NoRuleError(f"on {dtype}")
    if name in _INFIX and dtype.kind == "f":
        return f"({operands[0]} {_INFIX[name]} {operands[1]})"
    real = real_type(dtype)
    body = body.replace("$", "f" * (real == np.float32)).replace("REAL", C_TYPES[real])
    body = body.replace("BITS", str(8 * dtype.itemsize))
    function = code.function(name, dtype if result is None else result, types, body)
    return f"{function}({', '.join(operands)})"


def applied(code: Translator, name: str, inputs: Sequence[View], like: Any) -> View:
    result, types = code.like(like), [x.dtype for x in inputs]
    inputs = [x.broadcast(result.shape) for x in inputs]
    return code.assign(
        result, lambda i: formula(code, name, [x.at(i) for x in inputs], types, result.dtype)
    )


def converted(code: Translator, x: View, dtype: Any) -> View:
    """A float becomes the nearest integer towards zero that the type has, and NaN becomes 0."""
    if x.dtype == dtype:
        return x
    if x.dtype.kind == "c" and dtype.kind != "c":
        part = jax.ShapeDtypeStruct(x.shape, real_type(x.dtype))
        return converted(code, applied(code, "real", [x], part), dtype)
    body = "x != 0" if dtype.kind == "b" else "x"
    if x.dtype.kind == "f" and dtype.kind in "iu":
        low, high = (literal(dtype.type(end)) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
        body = (
            f"if (x != x) {{ return 0; }} if (x <= (double){low}) {{ return {low}; }} "
            f"if (x >= (double){high}) {{ return {high}; }} return ({C_TYPES[dtype]})x;"
        )
    return _mapped(code, code.function("convert", dtype, [x.dtype], body), x, dtype)


def _mapped(code: Translator, function: str, x: View, dtype: Any) -> View:
    return code.assign(code.new(x.shape, dtype), lambda i: f"{function}({x.at(i)})")


def _by_formula(code: Translator, op: Application) -> list[View]:
    return [applied(code, op.name, op.inputs, *op.results)]


def _convert(code: Translator, op: Application) -> list[View]:
    return [converted(code, op.inputs[0], op.results[0].dtype)]


def _bitcast(code: Translator, op: Application) -> list[View]:
    (x,), dtype = op.inputs, op.results[0].dtype
    if dtype.itemsize != x.dtype.itemsize:
        raise NoRuleError("to another width")
    body = f"union {{ {C_TYPES[x.dtype]} given; {C_TYPES[dtype]} read; }} z = {{x}}; return z.read;"
    return [_mapped(code, code.function("bitcast", dtype, [x.dtype], body), x, dtype)]


def _round(code: Translator, op: Application) -> list[View]:
    away = op.params["rounding_method"] == jax.lax.RoundingMethod.AWAY_FROM_ZERO
    return [applied(code, "round_away" if away else "round_even", op.inputs, *op.results)]


def _clamp(code: Translator, op: Application) -> list[View]:
    return code.call(lambda low, x, high: jax.lax.min(jax.lax.max(x, low), high), *op.inputs)


def _integer_pow(code: Translator, op: Application) -> list[View]:
    def power(x: Any, n: int) -> Any:
        if n <= 1:
            return x if n == 1 else 1 / power(x, -n) if n else jax.lax.full_like(x, 1)
        half = power(x, n // 2)
        return half * half * x if n % 2 else half * half

    return code.call(lambda x: power(x, op.params["y"]), *op.inputs)


def _select(code: Translator, op: Application) -> list[View]:
    result = code.like(*op.results)
    which, *cases = (x.broadcast(result.shape) for x in op.inputs)
    if which.is_constant and which.buffer.size == 1:
        return [cases[int(which.value().flat[0])]]
    types = [np.dtype(bool), result.dtype, result.dtype]
    choose = code.function("select", result.dtype, types, "x ? z : y")

    def chosen(i: Sequence[str]) -> str:
        text = cases[0].at(i)
        for number, case in enumerate(cases[1:]):
            text = f"{choose}({which.at(i)} > {number}, {text}, {case.at(i)})"
        return text

    return [code.assign(result, chosen)]


RULES: dict[str, Rule] = dict.fromkeys(_FORMULAS, _by_formula) | {
    "bitcast_convert_type": _bitcast,
    "clamp": _clamp,
    "convert_element_type": _convert,
    "integer_pow": _integer_pow,
    "round": _round,
    "select_n": _select,
}
