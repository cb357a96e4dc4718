"""`tuned_jit`: a `jit` for pytrees of any leaves, which never runs a stale program."""

import functools
import time
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, get_opaque_trace_state

from jaxrom.core.arrays import arrays_of
from jaxrom.runtime.deadline import check_deadline
from jaxrom.runtime.options import Workload, compiler_options, joins_are_fused, tracing_for
from jaxrom.runtime.stale import Calls, have_changed, record_calls, recording_calls
from jaxrom.runtime.synchronous import on_calling_thread
from jaxrom.runtime.tree_spec import TreeSpec

Result = TypeVar("Result")

_PROGRAMS_KEPT = 256  # Of each function.

with jax.core.eval_context():
    _BARE = get_opaque_trace_state()


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _BARE


class ProgramOwner:
    """A static field that equals only itself, so that its programs are of no use once it is gone.

    They are kept on it, and are freed with it, as are the arrays that they hold.
    """

    @functools.cached_property
    def programs(self) -> set["Compiled"]:
        return set()


class _Key:
    """A tuple that can be referred to weakly."""

    __slots__ = ("__weakref__", "parts")

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __eq__(self, other: Any) -> bool:
        return bool(self.parts == other.parts)


class Compiled:
    """A function for arguments of one spec. It takes their arrays.

    Attributes:
        calls: The user's functions that it holds.
        notes: For the caller, to keep what it learns of this program.
    """

    def __init__(
        self, function: Callable[..., Any], spec: TreeSpec, is_short: bool, **options: Any
    ) -> None:
        self.calls: Calls = {}
        self.notes: dict[str, Any] = {}
        self.last_used = time.monotonic()
        self.key: _Key | None = None
        self.kept_in: set[Compiled] = set()
        self._results: TreeSpec | None = None

        def flat(*arrays: Any) -> list[Any]:
            with recording_calls(self.calls), tracing_for(options.get("compiler_options", {})):
                self._results, results = TreeSpec.of(function(*spec.fill(arrays)))
            return on_calling_thread(results) if is_short else results

        flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "function")
        self.jitted = jax.jit(flat, **options)

    def __call__(self, arrays: list[Any]) -> Any:
        check_deadline()
        results = self.jitted(*arrays)
        record_calls(self.calls)
        assert self._results is not None
        return self._results.fill(results)

    def traced(self, arrays: list[Any]) -> tuple[ClosedJaxpr, Any]:
        """The program's trace, and the shapes of its results. Nothing is compiled."""
        traced = self.jitted.trace(*arrays)
        assert self._results is not None
        return traced.jaxpr, self._results.fill(self._results.shapes)


class tuned_jit(Generic[Result]):
    """As `equinox.filter_jit`, but it compiles again if a user's function now reads other values.

    Args:
        function: What to compile.
        workload: Of the same arguments: what the CPU compiler's options depend on.
        donate_first: Whether a bare call may write over the arrays of the first argument.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        workload: Callable[..., Workload] = lambda *_: Workload(),
        donate_first: bool = False,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._workload, self._donate_first = function, workload, donate_first
        self._programs = weakref.WeakKeyDictionary[_Key, weakref.ref[Compiled]]()
        self._unowned: set[Compiled] = set()

    def __call__(self, *arguments: Any) -> Result:
        program, arrays = self.prepare(*arguments)
        return program(arrays)

    def prepare(self, *arguments: Any, is_short: bool = False) -> tuple[Compiled, list[Any]]:
        """The program that is right for these arguments now, and their arrays.

        Args:
            is_short: Whether to run it on the calling thread. Only a bare call may ask for that.
        """
        spec, arrays = TreeSpec.of(arguments)
        nested = under_transformation()
        key = _Key(spec, nested, is_short, joins_are_fused.get(), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        program = found() if (found := self._programs.get(key)) else None
        if program is None or have_changed(program.calls):
            self._drop(program)
            options = {} if nested else self._own(arguments)
            program = Compiled(self._function, spec, is_short, **options)
            self._keep(program, key, _owner_in(arguments))
        program.last_used = time.monotonic()
        return program, arrays

    def _keep(self, program: Compiled, key: _Key, owner: ProgramOwner | None) -> None:
        program.key, program.kept_in = key, self._unowned if owner is None else owner.programs
        program.kept_in.add(program)
        self._programs[key] = weakref.ref(program)
        if len(self._programs) > _PROGRAMS_KEPT:
            alive = filter(None, [found() for found in list(self._programs.values())])
            self._drop(min(alive, key=lambda old: old.last_used))

    def _drop(self, program: Compiled | None) -> None:
        if program is not None and program.key is not None:
            program.kept_in.discard(program)
            self._programs.pop(program.key, None)

    def _own(self, arguments: tuple[Any, ...]) -> dict[str, Any]:
        """The options that only the outermost call can have."""
        donated = range(len(arrays_of(arguments[0])) if self._donate_first else 0)
        options = compiler_options(self._workload(*arguments), arguments)
        return {"compiler_options": options, "donate_argnums": tuple(donated)}


def _owner_in(tree: Any) -> ProgramOwner | None:
    owners: list[ProgramOwner] = []

    def visit(node: Any) -> bool:
        fields = vars(node).values() if isinstance(node, eqx.Module) else [node]
        owners.extend(field for field in fields if isinstance(field, ProgramOwner))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return owners[0] if owners else None
