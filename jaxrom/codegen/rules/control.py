"""Calls, which are inlined, and branches and loops, which stay what they are."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.codegen.statements import loops
from jaxrom.codegen.translator import Application, NoRuleError, Rule, Translator
from jaxrom.codegen.views import Index, View
from jaxrom.tracing.trace import IDENTITIES, loop_sizes

# The parameter that holds each call's function. C takes no derivatives, so their rules are left.
_BODIES = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "one_kernel": "program",
    "remat2": "jaxpr",
}


def _call(code: Translator, op: Application) -> list[View]:
    return code.inline(op.params[_BODIES[op.name]], op.inputs)


def _high_level_call(code: Translator, op: Application) -> list[View]:
    """Later versions of JAX wrap some of their functions so."""
    lower = op.equation.primitive.to_lojax  # type: ignore[attr-defined, unused-ignore]
    return code.call(functools.partial(lower, **op.params), *op.inputs)


def _linear_solve(code: Translator, op: Application) -> list[View]:
    lengths = op.params["const_lengths"]
    own = op.inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return code.inline(op.params["jaxprs"].solve, own + op.inputs[sum(lengths) :])


def _platform(code: Translator, op: Application) -> list[View]:
    choices = op.params["platforms"]
    number = next(i for i, names in enumerate(choices) if names is None or "cpu" in names)
    return [code.constant(number, op.results[0].dtype)]


def _cond(code: Translator, op: Application) -> list[View]:
    (index, *operands), branches = op.inputs, op.params["branches"]
    if index.is_constant:
        return code.inline(branches[int(index.value())], operands)
    results = list(map(code.like, op.results))
    for number, branch in enumerate(branches):
        with code.block(f"if ({index.at()} == {number})"):
            code.copy_all(results, code.inline(branch, operands))
    return results


def _while(code: Translator, op: Application) -> list[View]:
    first = op.params["cond_nconsts"]
    second = first + op.params["body_nconsts"]
    if op.params["cond_jaxpr"].out_avals[0].shape:
        return code.call(functools.partial(_batched_while, op.params, first, second), *op.inputs)
    carry = list(map(code.own_copy, op.inputs[second:]))
    with code.block("for (;;)", repeats=True):
        (again,) = code.inline(op.params["cond_jaxpr"], op.inputs[:first] + carry)
        code.write(f"if (!{again.at()}) break;")
        code.copy_all(carry, code.inline(op.params["body_jaxpr"], op.inputs[first:second] + carry))
    return carry


def _batched_while(params: Any, first: int, second: int, *values: Any) -> list[Any]:
    """Under `vmap`, the loop goes on while any member does, and the others stand still."""

    def again(carry: list[Any]) -> Any:
        return jaxpr_as_fun(params["cond_jaxpr"])(*values[:first], *carry)[0]

    def body(carry: list[Any]) -> list[Any]:
        moves, found = (
            again(carry),
            jaxpr_as_fun(params["body_jaxpr"])(*values[first:second], *carry),
        )
        return [jnp.where(moves.T, new.T, old.T).T for new, old in zip(found, carry, strict=True)]

    return jax.lax.while_loop(lambda carry: again(carry).any(), body, list(values[second:]))


def _scan(code: Translator, op: Application) -> list[View]:
    (fixed, carried), length = loop_sizes(op.params), op.params["length"]
    carry = list(map(code.own_copy, op.inputs[fixed : fixed + carried]))
    stacked = list(map(code.like, op.results[carried:]))
    counter = code.new((), np.dtype("int64"))
    code.copy(counter, code.constant(0))
    row = f"{length - 1} - {counter.at()}" if op.params["reverse"] else counter.at()

    def read(xs: View) -> View:
        return code.assign(code.new(xs.shape[1:], xs.dtype), lambda i: xs.at([row, *i]))

    with code.block(f"for (; {counter.at()} < {length}; ++{counter.at()})", repeats=True):
        slices = list(map(read, op.inputs[fixed + carried :]))
        found = code.inline(op.params["jaxpr"], op.inputs[:fixed] + carry + slices)
        for ys, y in zip(stacked, map(code.packed, found[carried:]), strict=True):
            code.write(loops(y.shape, functools.partial(_store, ys, row, y)), ys)
        code.copy_all(carry, found[:carried])
    return carry + stacked


def _store(ys: View, row: str, y: View, i: Index) -> str:
    return f"{ys.at([row, *i])} = {y.at(i)};"


def _callback(code: Translator, op: Application) -> list[View]:
    """Only that by which `equinox.error_if` raises has a C form."""
    function = getattr(op.params["callback"], "callback_func", None)
    if getattr(function, "__module__", None) != "equinox._errors":
        raise NoRuleError
    code.copy(code.raised, code.constant(True))
    return [code.constant(np.zeros(x.shape, x.dtype)) for x in op.results]


CALLS: dict[str, Rule] = {
    **dict.fromkeys(_BODIES, _call),
    **dict.fromkeys([*IDENTITIES, "stop_gradient", "nonbatchable"], lambda _, op: op.inputs),
    "call_hi_primitive": _high_level_call,
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform,
}
RULES: dict[str, Rule] = {"cond": _cond, "pure_callback": _callback, "scan": _scan, "while": _while}
