"""C's types and literals for JAX's numbers."""

from typing import Any

import numpy as np

C_TYPES = {
    np.dtype(name): c_type
    for name, c_type in {
        "complex128": "double _Complex",
        "complex64": "float _Complex",
        "float64": "double",
        "float32": "float",
        **{
            f"{sign}int{bits}": f"{sign}int{bits}_t"
            for bits in (64, 32, 16, 8)
            for sign in ("", "u")
        },
        "bool": "_Bool",
    }.items()
}


def short_name(dtype: np.dtype) -> str:
    """Such as "f64", for use in identifiers."""
    return f"{dtype.kind}{8 * dtype.itemsize}"


def real_type(dtype: np.dtype) -> np.dtype:
    return np.zeros(0, dtype).real.dtype


def literal(value: Any) -> str:
    """Of a real NumPy scalar. It reads back to the same bits."""
    kind = value.dtype.kind
    if kind == "f":
        if np.isfinite(value):
            return repr(float(value)) if value.itemsize == 8 else f"{value!s}f"
        return "NAN" if np.isnan(value) else f"{'-' * bool(value < 0)}INFINITY"
    if kind == "i" and value == np.iinfo(value.dtype).min:
        return f"INT{8 * value.itemsize}_MIN"  # Its magnitude is no literal of that type.
    return f"{int(value)}{'u' * (kind == 'u')}"
