"""Which linear solver suits a full model: dense factors, sparse ones, or GMRES."""

import collections
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrom.core.inputs import is_traced
from jaxrom.core.trees import as_real_vector, combine, count_entries
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.nonlinear.sparsity import Sparsity, find_sparsity
from jaxrom.runtime.digest import Digest
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import digest_of, recording_calls

# Up to this many unknowns, dense factors are as fast as sparse ones.
SMALL = 200
# With no pattern they serve up to this many, as GMRES may take thousands of steps with no help.
LARGEST_DENSE = 2500
_PATTERNS_KEPT = 16

_known: collections.OrderedDict[bytes, Sparsity | None] = collections.OrderedDict()


def dense_limit(sparsity: Sparsity | None) -> int:
    return LARGEST_DENSE if sparsity is None else SMALL


def sparsity_of(functions: tuple[RightHandSide, ...], y: State, args: Args) -> Sparsity | None:
    """That of their Jacobians together. One program has one object, and so compiles once."""
    if count_entries(y) <= SMALL:
        return None
    like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), y)
    time, digest = np.zeros((), jax.numpy.result_type(float)), Digest()
    programs = [digest_of(function, time, like, args) for function in functions]
    arrays = [x for x in jax.tree.leaves((functions, args)) if eqx.is_array(x)]
    indices = [None if is_traced(x) else np.asarray(x) for x in arrays if x.dtype.kind in "biu"]
    digest.add([programs, indices])
    if None in programs or digest.value not in _known:
        _known[digest.value] = _find(functions, like, (time, args))
    found = _known[digest.value]
    _known.move_to_end(digest.value)
    if len(_known) > _PATTERNS_KEPT:
        _known.popitem(last=False)
    return found


def _find(functions: tuple[RightHandSide, ...], like: State, point: Any) -> Sparsity | None:
    with jax.core.eval_context():
        vector, restore = as_real_vector(like)

    def total(x: jax.Array, data: Any) -> jax.Array:
        functions, (t, args) = data
        rates = [evaluate(function, t, restore(x), args) for function in functions]
        return as_real_vector(combine([1] * len(rates), rates))[0]

    with recording_calls({}):  # So that a user's own `jit` is traced as it is now.
        return find_sparsity(total, vector, (functions, point))  # type: ignore[no-any-return]
