"""An exported model's functions of real vectors, traced and translated.

The step is that of `solve`, with all that the scheme carries, so that both give the same run.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.codegen.listing import Listing, listing_of
from jaxrom.codegen.model import ExportedModel
from jaxrom.codegen.rules import new_translator
from jaxrom.codegen.rules.elementwise import converted
from jaxrom.codegen.scalars import short_name
from jaxrom.codegen.statements import Statement
from jaxrom.codegen.views import View
from jaxrom.core.signal import holding
from jaxrom.core.types import Args, Coordinates, Count, Time
from jaxrom.folding.subgraph import from_real, to_real
from jaxrom.integrate.driver import state_itself
from jaxrom.integrate.grid import Grid
from jaxrom.integrate.loop_body import Carry, LoopBody

Vector = Float[Array, " entries"]

_DOUBLE = np.dtype(float)
# A scheme reads the number of a step only at the start, and to refresh a Jacobian now and then.
# So the count goes back by half when it reaches this, and never overflows.
_MOST_COUNTED = 2**30


class _OneStep(Grid):
    """The caller keeps the time, in double precision whatever the model's is."""

    @classmethod
    def at(cls, t: Time, dt: Time) -> "_OneStep":
        none = jnp.zeros(1, jnp.int32)
        return cls(t[None], dt, none, none, jnp.array(True), False, 1, None, False, None)

    def time_of(self, number: Count) -> Time:
        return self.ts[0]


class _Functions:
    """Each takes the parameters first."""

    def __init__(self, model: ExportedModel) -> None:
        self.model = model

    def start(self, p: Vector) -> tuple[Vector, Count]:
        a, status = self.model.start(self.model.free(p))
        # The nearest state of a space, as `solve` saves it, unless that lies on another patch.
        inside = self.model.rom.leave(*(entered := self.model.rom.enter(a)))
        stays = eqx.tree_equal(self.model.rom.enter(inside)[1], entered[1])
        return to_real([jnp.where(stays, inside, a)]), status

    def rate(self, p: Vector, t: Time, a: Vector, u: Vector) -> Vector:
        args = self._args(p, u)
        return to_real([self.model.rom.bind(args)(t, self._coordinates(a), args)])

    def outputs(self, p: Vector, t: Time, a: Vector, u: Vector) -> Vector:
        found = self.model.outputs(t, self._coordinates(a), self._args(p, u))
        return to_real([jnp.zeros(0), *jax.tree.leaves(found)])

    def begin(self, p: Vector, t: Time, dt: Time, u: Vector, a: Vector) -> Carry:
        return self._body(p, t, dt, u).first(self._coordinates(a))

    def step(self, p: Vector, t: Time, dt: Time, u: Vector, carry: Carry) -> tuple[Any, ...]:
        body = self._body(p, t, dt, u)
        after = body.step(carry)
        a = body.model.leave(after.history[0], after.model_state)
        taken = jnp.where(after.taken < _MOST_COUNTED, after.taken, _MOST_COUNTED // 2)
        return to_real([a]), after.status, after._replace(taken=taken, stats=carry.stats)

    def _body(self, p: Vector, t: Time, dt: Time, u: Vector) -> LoopBody:
        assert self.model.dynamics is not None
        args, scheme = self._args(p, u), self.model.dynamics.scheme
        return LoopBody(
            self.model.rom.bind(args), _OneStep.at(t, dt), scheme, args, state_itself, False
        )

    def _args(self, p: Vector, u: Vector) -> Args:
        return holding(u, self.model.free(p)) if u.size else self.model.free(p)

    def _coordinates(self, a: Vector) -> Coordinates:
        return from_real(a, [self.model.rom.state_shapes[0]])[0]


class _Routines:
    """They take and give doubles, whatever the model's precision is."""

    def __init__(self) -> None:
        self.code = new_translator()
        self.statements: dict[str, list[Statement]] = {}
        self.carried_lengths: dict[Any, int] = {}

    def doubles(self, place: str, *shape: int) -> View:
        return self.code.new(shape, _DOUBLE, place)

    def carried(self, like: Any) -> View:
        """A place in `m->scheme`."""
        start = self.carried_lengths.get(like.dtype, 0)
        self.carried_lengths[like.dtype] = max(start + like.size, 1)
        place = f"(m->scheme.{short_name(like.dtype)} + {start})"
        return self.code.new(like.shape, like.dtype, place)

    def add(
        self,
        function: Callable[..., Any],
        given: Sequence[View],
        results: Sequence[View],
        carried: Sequence[View] = (),
    ) -> None:
        code = self.code
        with code.writing_to(self.statements.setdefault(function.__name__, [])):
            found = code.call(function, *map(self._as_real, given), *carried)
            pairs = zip(found, results, strict=True)
            code.copy_all(results, [converted(code, x, target.dtype) for x, target in pairs])

    def _as_real(self, x: View) -> View:
        real = jnp.result_type(float)
        return self.code.as_early_as([x], lambda: [converted(self.code, x, real)])[0]


def translate(model: ExportedModel) -> tuple[Listing, dict[Any, int]]:
    """The routines, and the length of each type's array in `m->scheme`."""
    routines, functions = _Routines(), _Functions(model)
    p = routines.doubles("m->p", len(model.parameters.names))
    p.buffer.varies = False
    t, dt = routines.doubles("(&t)"), routines.doubles("(&m->dt)")
    a, u = routines.doubles("a", model.states), routines.doubles("u", len(model.inputs.names))
    new = routines.doubles("result", model.states)
    y = routines.doubles("result", len(model.output_names))
    status = routines.code.new((), np.dtype("int32"), "(&m->status)")

    routines.add(functions.start, [p], [new, status])
    routines.add(functions.outputs, [p, t, a, u], [y])
    if model.has_rate:
        routines.add(functions.rate, [p, t, a, u], [new])
    if model.dynamics is not None:
        likes = [jax.ShapeDtypeStruct(x.shape, jnp.result_type(float)) for x in (p, t, dt, u, a)]
        leaves, structure = jax.tree.flatten(jax.eval_shape(functions.begin, *likes))

        def step(p: Vector, t: Time, dt: Time, u: Vector, *leaves: Array) -> Any:
            return functions.step(p, t, dt, u, jax.tree.unflatten(structure, leaves))

        carried = list(map(routines.carried, leaves))
        routines.add(functions.begin, [p, t, dt, u, a], carried)
        routines.add(step, [p, t, dt, u], [new, status, *carried], carried)
    return listing_of(routines.code, routines.statements), routines.carried_lengths
