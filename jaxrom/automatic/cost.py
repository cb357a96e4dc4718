"""The cost of a step in operations, counted from its trace. Unlike a time, it is repeatable."""

import math
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxrom.core.trees import count_entries
from jaxrom.core.types import Args, State
from jaxrom.integrate.model import AbstractModel

# In multiplications of a matrix product: each entry of these results, and starting any operation.
_ENTRY_COSTS = {"gather": 4, "scatter": 4, "scatter-add": 4, "div": 4, "sqrt": 4, "rsqrt": 4}
_ENTRY_COSTS |= dict.fromkeys(["exp", "expm1", "log", "log1p", "tanh", "logistic", "erf"], 20)
_ENTRY_COSTS |= dict.fromkeys(["pow", "sin", "cos", "tan", "atan2", "fft", "sort"], 40)
_ENTRY_COSTS |= dict.fromkeys(["reshape", "squeeze", "broadcast_in_dim", "slice", "copy"], 0)
_START = 4
# A trace does not tell how often a `while` loop runs.
_ITERATIONS = 20


def rate_cost(model: AbstractModel, y: State, args: Args) -> float:
    """What one rate costs inside the time loop. Work on `args` alone is done before it."""

    def rate(t: Any, unknowns: State, y: State) -> Any:
        bound = model.bind(args)
        return bound.during(bound.enter(y)[1]).lift_and_rate(t, unknowns, args)

    unknowns = jax.eval_shape(lambda y: model.enter(y)[0], y)
    trace = jax.make_jaxpr(rate)(0.0, unknowns, y).jaxpr
    varying, cost = set(trace.invars[: 1 + len(jax.tree.leaves(unknowns))]), 0.0
    for equation in trace.eqns:
        if any(not isinstance(x, Literal) and x in varying for x in equation.invars):
            varying.update(equation.outvars)
            cost += _equation_cost(equation)
    return cost + count_entries(unknowns)  # The scheme adds the rate to the state.


def step_cost(scheme: Any, rate: float, unknowns: int) -> float:
    """For a reduced model, whose Jacobian is dense."""
    if scheme.explicit:
        return scheme.order * rate
    # About four rates and four solves, and a Jacobian with its inverse whenever that is renewed.
    jacobian = unknowns * rate + unknowns**3
    renewals = 0 if getattr(scheme, "at_origin", False) else 1 / getattr(scheme, "refresh", 1)
    return 4 * (rate + unknowns**2) + renewals * jacobian


def _equation_cost(equation: JaxprEqn) -> float:
    name, settings = equation.primitive.name, equation.params
    if name == "cond":
        return max(map(_trace_cost, settings["branches"]))
    if name == "custom_linear_solve":
        return _trace_cost(settings["jaxprs"].solve)
    inner = [x for x in settings.values() if isinstance(x, Jaxpr | ClosedJaxpr)]
    if inner and not name.startswith("scatter"):
        repeats = _ITERATIONS if name == "while" else settings.get("length", 1)
        return repeats * sum(map(_trace_cost, inner))
    size = max((getattr(x.aval, "size", 0) for x in equation.outvars), default=0)
    if name == "dot_general":
        (summed, _), _ = settings["dimension_numbers"]
        shape: Any = equation.invars[0].aval
        return _START + size * math.prod(shape.shape[axis] for axis in summed)
    if name.startswith(("reduce", "arg")):
        size = getattr(equation.invars[0].aval, "size", size)
    return _START + size * _ENTRY_COSTS.get(name, 1)


def _trace_cost(trace: Jaxpr | ClosedJaxpr) -> float:
    return sum(map(_equation_cost, trace.eqns))
