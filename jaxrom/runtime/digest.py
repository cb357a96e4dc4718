"""A hash of a traced program and its constants, by which two traces are seen to be the same."""

import functools
import hashlib
import os
import re
import weakref
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxrom.core.arrays import gather
from jaxrom.core.method import Method

_LIBRARIES = tuple(
    os.path.dirname(folder) + os.sep for folder in (jax.__file__, os.path.dirname(__file__))
)
_ADDRESS = re.compile("0x[0-9a-f]+")
_CLOSURE_DEPTH = 4

# JAX's arrays never change, and reading one may be a copy from a device.
_hashes: dict[int, bytes] = {}


class Digest:
    """Reads programs into one hash, and notes what in them a fresh trace may not show.

    Attributes:
        cached: Whether they hold a user's function that JAX traces once and then remembers, as it
            does under `jit` or as the body of a loop.
        custom_rules: Whether they hold a user's own rule for a derivative.
    """

    def __init__(self) -> None:
        self.cached = self.custom_rules = False
        self._hash = hashlib.sha1(usedforsecurity=False)

    @property
    def value(self) -> bytes:
        return self._hash.digest()

    def add(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            self.add(list(getattr(item, "consts", ())))
            self._add_equations(getattr(item, "jaxpr", item))  # type: ignore[arg-type]
        elif isinstance(item, tuple | list):
            self._add_text(len(item))
            for part in item:
                self.add(part)
        elif isinstance(item, jax.core.Tracer):
            self._add_text(id(item))
        elif isinstance(item, jax.Array):
            self._hash.update(_hash_once(item))
        elif hasattr(item, "__array__") and not isinstance(item, type):
            self._hash.update(_hash_of(np.asarray(item)))
        else:
            text = repr(item)
            self._add_text(_ADDRESS.sub("", text) if "0x" in text else text)

    def _add_equations(self, jaxpr: Jaxpr) -> None:
        numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operands(atoms: list[Any]) -> list[Any]:
            return [[atom.val] if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            self.add([name, operands(equation.invars)])
            self.add([params["jaxpr"]] if name == "jit" else list(params.values()))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
            if any(map(_is_users, jaxprs_in_params(params))):
                self.cached = True
                self.custom_rules |= name.startswith(("custom_jvp", "custom_vjp"))
            if "callback" in params:
                callback = params["callback"]
                self._add_callback(getattr(callback, "callback_func", callback), _CLOSURE_DEPTH)
        self.add(operands(jaxpr.outvars))

    def _add_callback(self, item: Any, depth: int) -> None:
        """A callback reads globals and attributes as it runs, but keeps its code and its cells."""
        parts: list[Any] = []
        if isinstance(item, FunctionType):
            self._add_text(hash(item.__code__))
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            parts = [*cells, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        elif isinstance(item, functools.partial):
            parts = [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, MethodType | Method):
            parts = [item.__func__, item.__self__]
        elif isinstance(item, dict | list | tuple):
            parts = jax.tree.leaves(item)
        elif isinstance(item, int | float | complex | str | np.ndarray | np.generic):
            self.add(item)
        elif not isinstance(item, jax.core.Tracer):
            self._add_text(id(item))
        for part in parts if depth else ():
            self._add_callback(part, depth - 1)

    def _add_text(self, item: Any) -> None:
        self._hash.update(f"{item};".encode())


def _is_users(jaxpr: Jaxpr) -> bool:
    return not (jaxpr.debug_info.func_filename or "").startswith(_LIBRARIES)


def _hash_of(array: np.ndarray) -> bytes:
    digest = hashlib.sha1(f"{array.dtype}{array.shape}".encode(), usedforsecurity=False)
    digest.update(array.tobytes())
    return digest.digest()


def _hash_once(array: jax.Array) -> bytes:
    if id(array) not in _hashes:
        with jax.core.eval_context():
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            _hashes[id(array)] = _hash_of(gather(jax.random.key_data(array) if is_key else array))
        weakref.finalize(array, _hashes.pop, id(array), None)
    return _hashes[id(array)]
