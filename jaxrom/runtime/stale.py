"""Noticing that a user's function now reads other values than those it was compiled with.

JAX knows a function by its identity, so after a constant or a helper is redefined, as is routine
in a notebook, it would run the old program. A user of jaxrom wrote no `jit`, and cannot expect it.
"""

import collections
import contextlib
import functools
import itertools
import numbers
import os
import sys
import weakref
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_OWN_AND_STANDARD = tuple(
    os.path.dirname(x) + os.sep for x in (os.path.dirname(__file__), os.__file__)
)
# These keep the look far cheaper than a solve.
_MOST_VALUES, _MOST_ITEMS, _MOST_BYTES = 2000, 100, 2**16
_COMPARED_BY_VALUE = (numbers.Number, str, bytes)

_last_read: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def up_to_date(tree: PyTree) -> Iterator[None]:
    """Drop JAX's compiled programs first, if a function in the tree reads a value that changed."""
    roots = _callables(tree)
    if any(root in _last_read and not _same(_last_read[root], _read(root)) for root in roots):
        jax.clear_caches()
        _last_read.clear()
    try:
        yield
    finally:  # Afterwards, since tracing may itself change a value, such as a counter of calls.
        _last_read.update({root: _read(root) for root in roots})


def _callables(tree: PyTree) -> set[Any]:
    """The code in a tree. `jit` sees a module's fields by itself, so its class stands for it."""
    found: set[Any] = set()

    def visit(node: Any) -> bool:
        if isinstance(node, eqx.Module):
            if _is_users_class(type(node)):
                found.add(type(node))
        elif callable(node):
            root = getattr(node, "__self__", node)
            with contextlib.suppress(TypeError):  # It is no key for `_last_read`.
                hash(weakref.ref(root))
                found.add(root)
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return found


def _read(root: Any) -> list[Any]:
    """The values that can be reached from `root`, breadth first."""
    values: list[Any] = []
    seen, queue = set(), collections.deque([(root, frozenset[str]())])
    while queue and len(values) < _MOST_VALUES:
        item, names = queue.popleft()
        names = _names(item.__code__) if isinstance(item, FunctionType) else names
        # Each function reads its own names from a module.
        if (key := (id(item), isinstance(item, ModuleType) and names)) not in seen:
            seen.add(key)
            parts = [part for part in _parts(item, names) if part is not root]
            values += parts
            queue += [(part, names) for part in parts]
    return values


def _parts(item: Any, names: frozenset[str]) -> Iterable[Any]:
    """What the user's code can read through `item`, in a function that mentions these names."""
    if isinstance(item, FunctionType) and _is_users(item.__globals__):
        cells = [_contents(cell) for cell in item.__closure__ or ()]
        defaults = [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        return [item.__code__, *_named(item.__globals__, names), *cells, *defaults]
    if isinstance(item, ModuleType):
        return _named(vars(item), names) if _is_users(vars(item)) else ()
    if isinstance(item, dict | list | tuple):
        return itertools.islice(item.values() if isinstance(item, dict) else item, _MOST_ITEMS)
    if isinstance(item, np.ndarray):
        return [item.tobytes()] if item.nbytes <= _MOST_BYTES else ()
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, type):
        return [x for kind in item.__mro__ if _is_users_class(kind) for x in vars(kind).values()]
    attributes = getattr(item, "__dict__", {})
    if isinstance(item, SimpleNamespace) or _is_users_class(type(item)):
        return [type(item), *attributes.values()]
    return _named(attributes, frozenset({"__wrapped__"}))  # As `jit` and decorators leave it.


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner)


def _named(namespace: dict[str, Any], names: frozenset[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names) if name in namespace]


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not assigned yet.
        return None


def _is_users(namespace: dict[str, Any]) -> bool:
    """Whether a module's namespace is a script's, a notebook's or a project's, not a library's."""
    file, name = namespace.get("__file__") or "", namespace.get("__name__", "builtins")
    library = f"-packages{os.sep}" in file or file.startswith(_OWN_AND_STANDARD)
    return not library and (name == "__main__" or name not in sys.builtin_module_names)


def _is_users_class(kind: type) -> bool:
    return _is_users(getattr(sys.modules.get(kind.__module__), "__dict__", {}))


def _same(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(
        a is b or (type(a) is type(b) and isinstance(a, _COMPARED_BY_VALUE) and a == b)
        for a, b in zip(old, new, strict=True)
    )
