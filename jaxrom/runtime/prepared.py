"""A compiled function that is called many times with one model, which is flattened only once."""

import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from jaxrom.runtime.compile import Compiled, tuned_jit, under_transformation
from jaxrom.runtime.stale import have_changed
from jaxrom.runtime.tree_spec import TreeSpec

Result = TypeVar("Result")
Kept = TypeVar("Kept")

_CONTAINERS = (tuple, list, dict, type(None))


class PreparedCall(Generic[Result]):
    """`function(fixed, *given)`, for one `fixed` and for `given` of one form.

    It holds the arrays of `fixed`, but none of our own objects round them, so that it can be kept
    for as long as a model lives without keeping it alive.
    """

    def __init__(self, function: tuned_jit[Result], fixed: Any, given: tuple[Any, ...]) -> None:
        self._program: Compiled
        self._program, arrays = function.prepare(fixed, *given, is_short=True)
        self._spec, own = TreeSpec.of(given)
        self._fixed = arrays[: len(arrays) - len(own)]
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._users = _UsersObjects.within(fixed)

    def arrays_of(self, *given: Any) -> list[Any] | None:
        """None if these have another form, or the user's code and objects are not as they were."""
        spec, arrays = TreeSpec.of(given)
        is_same = (
            spec == self._spec
            and self._x64 == jax.config.jax_enable_x64  # type: ignore[attr-defined]
            and self._users.are_unchanged()
            and not have_changed(self._program.calls)
        )
        return arrays if is_same else None

    def __call__(self, arrays: list[Any]) -> Result:
        return self._program(self._fixed + arrays)  # type: ignore[no-any-return]


class _UsersObjects(NamedTuple):
    """Pytrees of other classes than ours, whose attributes may be set anew."""

    objects: list[Any]
    leaves: list[Any]
    structure: Any

    @classmethod
    def within(cls, tree: Any) -> "_UsersObjects":
        nodes = jax.tree.leaves(tree, is_leaf=lambda node: not is_ours(node))
        objects = [node for node in nodes if not jax.tree_util.all_leaves([node])]
        return cls(objects, *jax.tree.flatten(objects))

    def are_unchanged(self) -> bool:
        if not self.objects:
            return True
        leaves, structure = jax.tree.flatten(self.objects)
        return structure == self.structure and all(map(operator.is_, leaves, self.leaves))


def is_ours(node: Any) -> bool:
    return type(node) in _CONTAINERS or type(node).__module__.startswith("jaxrom.")


class LatestCalls(Generic[Kept]):
    """What was prepared last for each model. It goes when the model does."""

    def __init__(self) -> None:
        # By identity, as a model cannot be hashed.
        self._kept: dict[int, tuple[Hashable, Kept]] = {}

    def get(self, model: Any, key: Hashable = None) -> Kept | None:
        found = self._kept.get(id(model))
        return found[1] if found is not None and found[0] == key else None

    def keep(self, model: Any, key: Hashable, value: Kept) -> Kept:
        if is_ours(model):  # A user's own class would be held by its `PreparedCall`.
            if id(model) not in self._kept:
                weakref.finalize(model, self._kept.pop, id(model), None)
            self._kept[id(model)] = key, value
        return value


class PreparedFor(Generic[Result]):
    """A function with a `PreparedCall` for each model."""

    def __init__(self, function: tuned_jit[Result]) -> None:
        self._function, self._latest = function, LatestCalls[PreparedCall[Result]]()

    def __call__(self, model: Any, fixed: Callable[[], Any], *given: Any) -> Result:
        """`fixed()` runs only for a new form of `given`, so it is the place to check that form."""
        if under_transformation():
            return self._function(fixed(), *given)
        call = self._latest.get(model)
        if call is None or (arrays := call.arrays_of(*given)) is None:
            call = self._latest.keep(model, None, PreparedCall(self._function, fixed(), given))
            arrays = TreeSpec.of(given)[1]
        return call(arrays)
