"""How many members of a sweep are solved together, and on how many cores."""

import math
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from jaxrom.core.arrays import arrays_of
from jaxrom.core.warnings import CostWarning, warn
from jaxrom.integrate.batch import SweepSetup, solve_member
from jaxrom.integrate.loop import FixedSteps
from jaxrom.integrate.members import Inputs
from jaxrom.integrate.model import AbstractModel
from jaxrom.runtime.footprint import peak_bytes, size_in_bytes
from jaxrom.runtime.kernel import calls_no_library
from jaxrom.runtime.placement import platform_of
from jaxrom.runtime.threads import count_threads

# The most members on one device at a time. A CPU gains nothing once they overflow its cache.
_CPU_MEMBERS, _ACCELERATOR_MEMBERS = 256, 16_384
_FEWEST_FOR_A_THREAD, _FEWEST_IN_A_VECTOR = 32, 4


class ChunkPlan(NamedTuple):
    """Equal chunks, as few as fit.

    Attributes:
        threads: How many chunks run at once.
        result: The shapes of one member's.
    """

    size: int
    threads: int
    members_last: bool
    result: PyTree[jax.ShapeDtypeStruct]


class _MemberNeeds(NamedTuple):
    result: PyTree[jax.ShapeDtypeStruct]
    memory: int
    calls_no_library: bool

    @classmethod
    def of(cls, trace: ClosedJaxpr, result: PyTree[jax.ShapeDtypeStruct]) -> "_MemberNeeds":
        return cls(result, peak_bytes(trace.jaxpr), calls_no_library(trace.jaxpr))


def plan_chunks(setup: SweepSetup, member: Inputs, count: int, memory: float) -> ChunkPlan:
    program, arrays = solve_member.prepare(setup, member)
    if "needs" not in program.notes:  # Reading a trace takes as long as many small solves.
        program.notes["needs"] = _MemberNeeds.of(*program.traced(arrays))
    needs: _MemberNeeds = program.notes["needs"]
    is_small = _is_small(setup) and needs.calls_no_library
    threads = max(min(count_threads(), count // _FEWEST_FOR_A_THREAD), 1) if is_small else 1
    devices = jax.device_count()
    most = _most_members(needs, member, memory / threads)
    chunks = math.ceil(count / (most * devices * threads)) * threads
    size = math.ceil(count / chunks / devices) * devices
    return ChunkPlan(size, threads, is_small and size >= _FEWEST_IN_A_VECTOR, needs.result)


def _is_small(setup: SweepSetup) -> bool:
    """Whether it is a hyper-reduced model on one CPU, whose operations are too small to share."""
    is_sampled = isinstance(setup.model, AbstractModel) and setup.model.is_sampled
    is_alone = jax.device_count() == 1 and platform_of(setup) == "cpu"
    return is_sampled and is_alone and isinstance(setup.driver, FixedSteps)


def _most_members(needs: _MemberNeeds, member: Inputs, memory: float) -> int:
    """On one device."""
    # Between processes, results travel by a gather that puts all of a chunk's on each device.
    copies = jax.device_count() if jax.process_count() > 1 else 0
    each = needs.memory + sum(map(size_in_bytes, arrays_of(member)))
    each += copies * sum(map(size_in_bytes, jax.tree.leaves(needs.result)))
    if each > memory:
        warn(
            f"One member may take {each:.2g} bytes, more than memory={memory:.2g}, so members run "
            "one at a time. Raise memory, or save fewer times.",
            CostWarning,
        )
    limit = _CPU_MEMBERS if platform_of(member) == "cpu" else _ACCELERATOR_MEMBERS
    return max(min(int(memory // each), limit), 1)
