"""Keeping XLA's CPU compiler from fusing a long computation into the join that follows it.

A flux ends in a `stack` of a few rows that share most of their work, and its tangent shares more.
XLA fuses all of that into the join, where each row repeats it, and none is vectorised: up to eight
times the cost. With the rows `stored` first, each is a plain loop, and shared work is done once.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jaxrom.runtime.options import joins_are_fused
from jaxrom.runtime.powers import with_vector_power
from jaxrom.runtime.stored import storing

# A copy pays once this many operations lead to a row, of at least this many entries.
_LONG, _WIDE = 8, 16

_JOINS = frozenset("concatenate stack pad".split())
_FREE = frozenset(
    "broadcast_in_dim convert_element_type name reshape slice squeeze unstack".split()
)
# Nothing is fused across these.
_ENDS = frozenset("cond dot_general fft reduce_max reduce_sum scan stored while".split())
_LOOP_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}


def shaped(
    function: Callable[[PyTree], PyTree], vector_powers: bool = False
) -> Callable[[PyTree], PyTree]:
    """The same function, with the long operands of its joins stored.

    `vector_powers` is for a model that is an approximation anyway: see `powers`.
    """

    def call(tree: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(tree)
        # Dead code would keep a hyper-reduced model's whole basis among the loop's arguments.
        live, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
        live = with_equations(live, with_vector_power) if vector_powers else live
        program = _with_stores(live)[0] if joins_are_fused.get() else live
        results = jax.core.eval_jaxpr(program, traced.consts, *jax.tree.leaves(tree))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def with_equations(traced: Any, change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """With each equation changed, those in its calls and its loops too."""
    jaxpr, equations = getattr(traced, "jaxpr", traced), []
    for equation in jaxpr.eqns:
        if body := ({"jit": "jaxpr"} | _LOOP_BODIES).get(equation.primitive.name):
            inner = with_equations(equation.params[body], change)
            if inner is not equation.params[body]:
                equation = equation.replace(params=equation.params | {body: inner})
        equations.append(change(equation))
    if all(map(operator.is_, equations, jaxpr.eqns)):
        return traced  # JAX lowers a function that it knows only once.
    changed = jaxpr.replace(eqns=equations)
    return changed if traced is jaxpr else traced.replace(jaxpr=changed)


def _with_stores(traced: Any, given: list[int] | None = None) -> tuple[Any, list[int]]:
    """The new program, and how much fused work leads to each result, `given` that to each input."""
    jaxpr, equations = getattr(traced, "jaxpr", traced), []
    work: dict[Var, int] = dict(zip(jaxpr.invars, given or [], strict=False))

    def work_of(atom: Any) -> int:
        return 0 if isinstance(atom, Literal) else work.get(atom, 0)

    for equation in jaxpr.eqns:
        name, operands, params = (
            equation.primitive.name,
            list(equation.invars),
            dict(equation.params),
        )
        for i, atom in enumerate(operands if name in _JOINS else ()):
            if work_of(atom) >= _LONG and atom.aval.size >= _WIDE:
                equations.append(storing(atom, like=equation))
                (operands[i],) = equations[-1].outvars
        before = list(map(work_of, operands))
        after = [0 if name in _ENDS else min(sum(before) + (name not in _FREE), _LONG)]
        after *= len(equation.outvars)
        if name == "jit":
            params["jaxpr"], after = _with_stores(params["jaxpr"], before)
        elif body := _LOOP_BODIES.get(name):
            params[body], _ = _with_stores(params[body])
        equations.append(equation.replace(invars=operands, params=params))
        work.update(zip(equation.outvars, after, strict=True))
    changed = jaxpr.replace(eqns=equations)
    # A program may come wrapped with its constants.
    result = changed if traced is jaxpr else traced.replace(jaxpr=changed)
    return result, list(map(work_of, jaxpr.outvars))
