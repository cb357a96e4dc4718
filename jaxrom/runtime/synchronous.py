"""`on_calling_thread`: a short program that XLA does not hand to its worker thread.

The worker sleeps after some 20 µs without work, and waking it takes longer than a small model's
step. JAX's own switch holds for the whole process. But XLA also runs a program on the calling
thread if it has a host callback, so it is given one that is never called.
"""

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

# A callback that nothing reads would be dropped by JAX. Inside a lowering rule it is registered
# first, and then dropped by XLA.
_mark = Primitive("on_calling_thread")


def on_calling_thread(results: list[Array]) -> list[Array]:
    """The same arrays, as the results of an outermost `jit`. It has no derivative."""
    if jax.config.values["jax_compilation_cache_dir"]:  # It takes no program with a callback.
        return results
    return [*map(_mark.bind, results[:1]), *results[1:]]


def _with_unused_callback(x: Array) -> Array:
    jax.pure_callback(np.int32, jax.ShapeDtypeStruct((), np.int32))
    return x


_mark.def_impl(lambda x: x)
_mark.def_abstract_eval(lambda x: x)
mlir.register_lowering(_mark, lambda _, x: [x])
mlir.register_lowering(_mark, mlir.lower_fun(_with_unused_callback, False), platform="cpu")
