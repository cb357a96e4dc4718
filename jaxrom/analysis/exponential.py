"""exp(L t) x, for a dense matrix L or one that is only applied."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Float


def evolve(
    operator: Any, start: np.ndarray, times: Float[np.ndarray, " _"]
) -> Iterator[np.ndarray]:
    """exp(L t) `start`, at each of the sorted times t ≥ 0."""

    @functools.lru_cache(maxsize=2)
    def propagator(step: float) -> np.ndarray:
        return scipy.linalg.expm(step * operator)

    @np.errstate(over="ignore", invalid="ignore")
    def advance(state: np.ndarray, step: float) -> np.ndarray:
        if isinstance(operator, np.ndarray):
            # Rounding lets evenly spaced times share one exponential.
            return propagator(float(f"{step:.11e}")) @ state
        # The trace only tunes the algorithm's shift, and an operator does not know its own.
        trace = step * operator.trace() if scipy.sparse.issparse(operator) else 0.0
        return scipy.sparse.linalg.expm_multiply(step * operator, state, traceA=trace)

    state = start
    for step in np.diff(times, prepend=0.0):
        state = advance(state, step) if step > 0 else state
        if not np.isfinite(state).all():
            raise ValueError("The linear system's solution overflows. Take a shorter span of time.")
        yield state
