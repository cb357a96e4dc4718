"""placeholder"""

from typing import Any


def as_one_kernel(f: Any) -> Any:
    return f()
