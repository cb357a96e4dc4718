"""From a jaxpr to C statements, by one rule for each primitive.

What depends on constants alone is worked out now. What depends on the parameters too goes to
`setup`, which runs once for each set of them.
"""

import contextlib
import functools
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from jaxrom.codegen.scalars import C_TYPES, short_name
from jaxrom.codegen.statements import Statement, loops
from jaxrom.codegen.views import Buffer, Index, View
from jaxrom.core.tangents import bind
from jaxrom.tracing.on_host import apply_on_host
from jaxrom.tracing.primitives import has_effects, is_listed, kind_of

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Application(NamedTuple):
    """A primitive with its operands."""

    equation: JaxprEqn
    inputs: list[View]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def results(self) -> list[Any]:
        """Their shapes and types."""
        return [variable.aval for variable in self.equation.outvars]


Rule = Callable[["Translator", Application], Sequence[View]]


class NoRuleError(Exception):
    """A rule raises this for a case that it does not cover, with a phrase that says which."""


class Translator:
    """The statements, buffers and small functions of one C file.

    Args:
        rules: By the name of the primitive.
        transparent: Rules that write no statement of their own: views, and calls that are inlined.
    """

    def __init__(self, rules: Mapping[str, Rule], transparent: Mapping[str, Rule]) -> None:
        self._rules, self._transparent = rules, transparent
        self.buffers: dict[str, Buffer] = {}
        self.functions: dict[str, str] = {}
        self.setup: list[Statement] = []
        self._tables: dict[Any, Buffer] = {}
        self._block: list[Statement] = []
        self._depth = 0
        self._open: list[JaxprEqn] = []  # Those being translated, from the outermost.
        # Set where the traced program would raise an error.
        self.raised = self.new((), np.dtype(bool), place="(&m->raised)")

    # Buffers.

    def new(self, shape: Sequence[int], dtype: Any, place: str | None = None) -> View:
        if 0 in shape and dtype in C_TYPES:
            return self.constant(np.zeros(shape, dtype))
        return View.of(self._buffer(dtype, math.prod(shape), place=place), shape)

    def like(self, array: Any) -> View:
        return self.new(array.shape, array.dtype)

    def constant(self, value: Any, dtype: Any = None) -> View:
        value = np.asarray(value, dtype, order="C")
        buffer = self._buffer(value.dtype, value.size, values=value.reshape(-1), varies=False)
        return View.of(buffer, value.shape)

    def packed(self, view: View) -> View:
        """A constant as a table of just its own entries, in its own order, and stored once."""
        if not view.is_constant or not view.size:
            return view
        value = view.value()
        for axis in range(value.ndim):
            first = value[(slice(None),) * axis + (slice(1),)]
            if np.broadcast_to(first, value.shape).tobytes() == value.tobytes():
                value = first
        key = value.dtype, hashlib.sha256(value.tobytes()).digest()
        if key not in self._tables:
            self._tables[key] = self.constant(value).buffer
        return View.of(self._tables[key], value.shape).broadcast(view.shape)

    def _buffer(self, dtype: Any, size: int, **fields: Any) -> Buffer:
        name = f"v{len(self.buffers)}"
        self.buffers[name] = Buffer(name, dtype, size, **fields)
        return self.buffers[name]

    # Statements.

    def write(self, text: str, *targets: View) -> None:
        if text:
            self._block.append(Statement(text, frozenset(x.buffer.name for x in targets)))

    def assign(self, target: View, value: Callable[[Index], str]) -> View:
        self.write(loops(target.shape, lambda i: f"{target.at(i)} = {value(i)};"), target)
        return target

    def copy(self, target: View, source: View) -> View:
        return self.assign(target, self.packed(source).broadcast(target.shape).at)

    def copy_all(self, targets: Sequence[View], sources: Sequence[View]) -> None:
        """As if at once, though a source may lie in a target's buffer."""
        pairs = [pair for pair in zip(targets, sources, strict=True) if pair[0] != pair[1]]
        written = {target.buffer for target, _ in pairs}
        safe = [self.own_copy(x) if x.buffer in written else x for _, x in pairs]
        for (target, _), source in zip(pairs, safe, strict=True):
            self.copy(target, source)

    def own_copy(self, view: View) -> View:
        return self.copy(self.like(view), view)

    def filled(self, like: Any, value: Any) -> View:
        return self.copy(self.like(like), self.constant(value, like.dtype))

    def function(self, name: str, result: Any, operands: Sequence[Any], body: str) -> str:
        """The C name of a function of x, y and z. `body` is an expression, or has a `return`.

        Inside one, a compiler cannot warn of constant operands, and inlines it all the same.
        """
        name = "_".join([name, *dict.fromkeys(map(short_name, [*operands, result]))])
        names = "xyz"[: len(operands)]
        listed = ", ".join(f"{C_TYPES[t]} {x}" for t, x in zip(operands, names, strict=True))
        body = body if "return" in body else f"return ({C_TYPES[result]})({body});"
        self.functions[name] = f"static inline {C_TYPES[result]} {name}({listed}) {{ {body} }}"
        return name

    @contextlib.contextmanager
    def block(self, head: str, repeats: bool = False) -> Iterator[None]:
        body: list[Statement] = []
        self._depth += 1
        with self.writing_to(body):
            yield
        self._depth -= 1
        self._block.append(Statement(head, body=body, repeats=repeats))

    @contextlib.contextmanager
    def writing_to(self, statements: list[Statement]) -> Iterator[None]:
        outer, self._block = self._block, statements
        try:
            yield
        finally:
            self._block = outer

    def as_early_as(
        self, inputs: Sequence[View], make: Callable[[], Sequence[View]]
    ) -> Sequence[View]:
        """`make()`, which writes to `setup` if none of its inputs varies."""
        if any(x.buffer.varies for x in inputs):
            return make()
        with self.writing_to(self.setup):
            results = make()
        for result in results:
            result.buffer.varies = False
        return results

    # Translation.

    def call(self, function: Callable[..., Any], *inputs: View) -> list[View]:
        """The leaves of what a JAX function returns."""
        structs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
        return self.inline(jax.make_jaxpr(function)(*structs), inputs)

    def inline(self, traced: Any, inputs: Sequence[View]) -> list[View]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        views: dict[Any, View] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            views[variable] = self._given(value, variable.aval)

        def read(atom: Any) -> View:
            return self._given(atom.val, atom.aval) if isinstance(atom, Literal) else views[atom]

        for equation in jaxpr.eqns:
            self._open.append(equation)
            results = self.apply(Application(equation, list(map(read, equation.invars))))
            self._open.pop()
            views.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _given(self, value: Any, aval: Any) -> View:
        # Whatever reads a type that C lacks is refused, so its value is never needed.
        return self.constant(value, aval.dtype) if aval.dtype in C_TYPES else self.like(aval)

    def apply(self, op: Application) -> Sequence[View]:
        if op.name in self._transparent:
            return self._transparent[op.name](self, op)
        try:
            for array in [*op.inputs, *op.results]:
                if array.dtype not in C_TYPES:
                    raise NoRuleError(f"on {array.dtype}")
            if not any(result.size for result in op.results):
                return list(map(self.like, op.results))
            if all(x.is_constant for x in op.inputs) and not has_effects(op.equation):
                return list(map(self._given, _evaluated(op), op.results))
            return self._by_rule(op._replace(inputs=list(map(self.packed, op.inputs))))
        except NoRuleError as error:
            return self._refused(op, str(error))

    def _by_rule(self, op: Application) -> Sequence[View]:
        if op.name not in self._rules:
            raise NoRuleError
        if is_listed(op.name) and not kind_of(op.equation):
            raise NoRuleError("with these settings")
        rule = functools.partial(self._rules[op.name], self, op)
        # What may fail or never end must stay in its branch.
        is_guarded = self._depth and has_effects(op.equation)
        return rule() if is_guarded else self.as_early_as(op.inputs, rule)

    def _refused(self, op: Application, case: str) -> list[View]:
        results = list(map(self.like, op.results))
        what = " ".join(filter(None, [f"`{op.name}`", case]))
        lines = (source_info_util.summarize(x.source_info) for x in self._open)
        where = next((f" at {x}" for x in lines if x and not x.startswith(_PACKAGE)), "")
        writes = frozenset(x.buffer.name for x in results)
        self._block.append(Statement("", writes, refusal=what + where))
        return results


def _evaluated(op: Application) -> list[Any]:
    operands = [x.value() for x in op.inputs]
    found = apply_on_host(kind_of(op.equation), op.params, operands, op.results[0].dtype)
    return bind(op.equation, *map(jax.device_put, operands)) if found is None else [found]
