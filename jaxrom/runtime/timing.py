"""Wall time, with tracing and compiling told apart from running."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

Result = TypeVar("Result")

_CHECK = "/jaxrom/check_for_changes"


class Timing(NamedTuple):
    run: float
    compile: float


def timed(work: Callable[[], Result]) -> tuple[Result, Timing]:
    """Do `work` once. JAX reports when it compiles, so no second, warm run is needed."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith(("/jax/core/compile/", _CHECK)):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        started = time.perf_counter()
        result = jax.block_until_ready(work())
        total = time.perf_counter() - started
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling, counted_to = 0.0, 0.0
    for start, end in sorted(spans):  # Spans nest, so count their union.
        compiling += max(end - max(start, counted_to), 0)
        counted_to = max(counted_to, end)
    return result, Timing(total - compiling, compiling)


def count_as_compiling(started: float) -> None:
    """Keep the time since `started`, by `time.time`, out of what `timed` calls the run."""
    jax.monitoring.record_event_time_span(_CHECK, started, time.time())
