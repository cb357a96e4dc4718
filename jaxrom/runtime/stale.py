"""Noticing that a user's function now traces to another program than the one that was compiled.

JAX knows a function by its identity, so after a constant or a helper is redefined, as is routine
in a notebook, it would run the old program. A user of jaxrom wrote no `jit`, and cannot expect it.
So each call of a user's function is recorded while compiling, and traced again before a later run.
"""

import contextlib
import contextvars
import itertools
import time
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrom.runtime.digest import Digest
from jaxrom.runtime.threads import one_at_a_time
from jaxrom.runtime.timing import count_as_compiling
from jaxrom.runtime.tree_spec import TreeSpec

Result = TypeVar("Result")


class TraceSummary(NamedTuple):
    """What a call traced to. See `Digest.cached`."""

    digest: bytes
    cached: bool


# Each key describes a function and its arguments.
Calls = dict[TreeSpec, TraceSummary]

_recorded: contextvars.ContextVar[Calls | None] = contextvars.ContextVar("recorded", default=None)
# What calls trace to, and what is derived from that, while it cannot change: see `cached_traces`.
_known: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar(
    "known", default=None
)
# JAX keeps its traces apart for each value of this, so a new value shows the truth and leaves the
# user's own caches alone.
_version = jax.make_user_context(None)
_fresh = itertools.count()


@contextlib.contextmanager
def recording_calls(calls: Calls | None) -> Iterator[None]:
    """Gather what `watched` is given into `calls`."""
    token = _recorded.set(calls)
    try:
        yield
    finally:
        _recorded.reset(token)


@contextlib.contextmanager
def cached_traces() -> Iterator[None]:
    """For a function of ours that runs many programs. The user changes nothing meanwhile."""
    known = _known.get()
    token = _known.set({} if known is None else known)
    try:
        yield
    finally:
        _known.reset(token)


def cached(key: Hashable, make: Callable[[], Result]) -> Result:
    """`make()`, once for each key until the outermost `cached_traces` ends."""
    if (known := _known.get()) is None:
        return make()
    if key not in known:
        known[key] = make()
    return known[key]


def record_calls(calls: Calls) -> None:
    """A program inside another hands on its calls."""
    if (recorded := _recorded.get()) is not None:
        recorded.update(calls)


def watched(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Any function that a user may have written is called so."""
    if _is_ours(function):
        return function(*arguments)
    with one_at_a_time():
        return _recorded_call(function, *arguments)


def _recorded_call(function: Callable[..., Any], *arguments: Any) -> Any:
    if (recorded := _recorded.get()) is None:
        return function(*arguments)
    call, _ = TreeSpec.of((function, arguments))
    if (seen := recorded.get(call) or summarise(call)) is None:
        return function(*arguments)  # Which fails in the user's own terms.
    recorded[call] = seen
    with recording_calls(None), _version(seen.digest if seen.cached else None):
        return function(*arguments)


def have_changed(calls: Calls) -> bool:
    if not calls:
        return False
    started = time.time()
    changed = any(summarise(call, seen.cached) != seen for call, seen in calls.items())
    count_as_compiling(started)
    return changed


def digest_of(function: Callable[..., Any], *arguments: Any) -> bytes | None:
    """What a call traces to now. Shapes may stand for its arrays."""
    seen = summarise(TreeSpec.of((function, arguments))[0])
    return None if seen is None else seen.digest


def summarise(call: TreeSpec, uncached: bool = False) -> TraceSummary | None:
    """What a call traces to. None if it fails."""
    return cached(call, lambda: _trace(call, uncached))


def _trace(call: TreeSpec, uncached: bool) -> TraceSummary | None:
    def result(*arrays: Any) -> list[Any]:
        function, arguments = call.fill(arrays)
        return [
            jnp.asarray(x) for x in jax.tree.leaves(function(*arguments)) if eqx.is_array_like(x)
        ]

    def derivative(*arrays: Any) -> Any:
        values, pull_back = eqx.filter_vjp(result, *arrays)
        return pull_back(values)

    digest = Digest()
    with (
        one_at_a_time(),
        recording_calls(None),
        _version(next(_fresh) if uncached else None),
        jax.core.eval_context(),
        # It is the caller's setting and no part of the function, and `jit` itself heeds it.
        jax.default_matmul_precision(None),
    ):
        try:
            digest.add(jax.make_jaxpr(result)(*call.shapes))
        except Exception:
            return None
        if digest.cached and not uncached:
            return _trace(call, uncached=True)
        if digest.custom_rules:
            with contextlib.suppress(Exception):  # It has no derivative that could go stale.
                digest.add(jax.make_jaxpr(derivative)(*call.shapes))
    return TraceSummary(digest.value, uncached)


def _is_ours(function: Any) -> bool:
    code = getattr(function, "__func__", function)  # A method is its class's, not its object's.
    owner = code if isinstance(code, FunctionType) else type(code)
    return (owner.__module__ or "").startswith("jaxrom.")
