"""A check of traced values on the host, which is left out where `jax.export` allows no host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_check = Primitive("host_callback_check")
_check.multiple_results = True


def check_on_host(check: Callable[..., None], *values: Any) -> None:
    """As `jax.debug.callback`. No value may carry a derivative."""
    leaves, structure = jax.tree.flatten(values)
    _bind(lambda *leaves: jax.debug.callback(check, *jax.tree.unflatten(structure, leaves)), leaves)


def _bind(function: Callable[..., Any], values: list[Any]) -> None:
    _check.bind(*values, program=jax.make_jaxpr(function)(*values))


def _run(*values: Any, program: Any) -> list[Any]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *values)


def _lower(context: Any, *values: Any, program: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(_run, True)(context, *values, program=program)


def _batch(values: Any, axes: Any, program: Any) -> tuple[list[Any], list[int]]:
    _bind(jax.vmap(functools.partial(_run, program=program), tuple(axes)), values)
    return [], []


_check.def_impl(_run)
_check.def_effectful_abstract_eval(lambda *_, program: ([], program.effects))
batching.primitive_batchers[_check] = _batch
mlir.register_lowering(_check, _lower)
