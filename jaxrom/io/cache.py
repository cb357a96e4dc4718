"""Long runs of a full model that survive a kill, and are made only once."""

import functools
import math
import os
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.core.inputs import as_args, one_of, positive_integer, read_initial_state
from jaxrom.core.solution import Solution, Status
from jaxrom.core.trees import construct, index_leaves
from jaxrom.core.types import Args
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.dynamics.dae import DAE, split_mass, times_mass
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.divergence import has_diverged, has_grown
from jaxrom.integrate.failure import raise_if_failed
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.model import as_model
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.python_loop import kept_args
from jaxrom.integrate.solve import choose_scheme, choose_step, solve, start_run
from jaxrom.integrate.steady import SteadyState
from jaxrom.problems.problem import Problem, SteadyProblem, initial_state
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.files import write_arrays
from jaxrom.runtime.fingerprint import fingerprint
from jaxrom.runtime.jobs import Job
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import cached_traces, recording_calls
from jaxrom.runtime.timing import timed

_SETTINGS = ("y0", "ts", "dt", "scheme", "args")
_STATS = ("steps", "t_reached", "run_seconds", "best_run_seconds")

Record = dict[str, Any]

_has_diverged = tuned_jit(has_diverged)


@cached_traces()
def cached_solve(
    problem: Problem, *, progress: bool | str = True, checkpoints: int = 50, **overrides: Any
) -> Solution:
    """`problem.solve(**overrides)`, read from the disk if it has been run before.

    A run that was killed goes on from its last checkpoint, and ends with the same bits as one that
    was not. Files go to `$JAXROM_CACHE`, or else to `jaxrom` in the user's cache directory, and can
    be deleted at any time. Their names stand for every setting and for the right-hand side's code
    and arrays, so a change to any of them starts a new run. A step that JAX cannot trace shows no
    code, so its stored run is used only if one step from each saved state is what it was.

    The solution's `stats` hold `steps`, `t_reached`, `order`, `scheme`, the `run_seconds` that the
    run took without compiling, and `best_run_seconds`: the whole run at the pace of its fastest
    segment between checkpoints, which leaves out what other work on the machine cost it.

    Args:
        problem: The full model.
        progress: Show a progress bar; a string labels it.
        checkpoints: How many segments to cut the run into. BDF schemes and diffrax solvers carry
            more than the state from step to step, so they run in one.
        overrides: Any of `y0`, `ts`, `dt`, `scheme` and `args`, in place of the problem's.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxrom.Problem(rhs, y0, ts, dt), not {type(problem).__name__}."
        )
    for name in overrides:
        one_of(name, _SETTINGS, "An override")
    return full_run(problem, progress, checkpoints, **overrides).run()  # type: ignore[no-any-return]


def full_run(
    problem: Problem, progress: bool | str = False, checkpoints: int = 50, **overrides: Any
) -> Job:
    """`cached_solve`, as a job that has not been run."""
    y0, ts, dt, scheme, args = (overrides.get(name, getattr(problem, name)) for name in _SETTINGS)
    ts, dt = read_times(ts), choose_step(problem.rhs, dt)
    scheme = choose_scheme(problem.rhs, scheme)
    model, y0, compiles = start_run(problem.rhs, ts, initial_state(y0, args), args)
    checkpoints = positive_integer(checkpoints, "checkpoints")
    segments = _segments(ts, dt, checkpoints if as_scheme(scheme).restartable else 1)

    def response(ts: Any, ys: PyTree) -> str:
        """A hash of what the model does at these states, where no program stands for it."""
        return "" if compiles else fingerprint("", model.rates(ts, ys, args))

    kept = as_args(args) if compiles else kept_args(args)
    if compiles:
        key = _name(problem.rhs, y0, ts, dt, scheme, kept, len(segments))
    else:
        first_step = model.advance(ts[0], y0, args)
        key = fingerprint(f"{len(segments)}", (y0, ts, dt, kept, first_step))
    finished, unfinished = cache_directory() / f"{key}.npz", cache_directory() / f"{key}.unfinished"

    def solution() -> Solution:
        record = _read(finished)
        if record is None or record.get("response", "") != response(ts, _unpack(record, y0)):
            advance = functools.partial(_solve_segment, model, dt=dt, scheme=scheme, args=args)
            record = _run(advance, response, y0, segments, unfinished, progress)
            if compiles:
                _require_no_divergence(model, ts, _unpack(record, y0), dt, scheme, kept)
            write_arrays(finished, record | {"response": response(ts, _unpack(record, y0))})
            shutil.rmtree(unfinished, ignore_errors=True)
        stats = {name: jnp.asarray(record[name]) for name in _STATS} | as_scheme(scheme).signature()
        if compiles:
            return Solution(ts, jax.tree.map(jnp.asarray, _unpack(record, y0)), kept, stats=stats)
        fields = {"ts": ts, "ys": _unpack(record, y0), "args": kept, "stats": stats}
        return construct(Solution, status=np.asarray(Status.OK, np.int32), **fields)

    # A step outside JAX may keep its own work arrays, and all DAEs share one store of factors.
    return Job(finished, solution, is_thread_safe=compiles and not isinstance(problem.rhs, DAE))


def full_steady_state(problem: SteadyProblem, args: Args) -> Job:
    """`problem.solve(args=args)` and the seconds that it took, as a job. A failure is not kept."""
    y0, kept = read_initial_state(problem.initial_state(args)), as_args(args)
    path = cache_directory() / f"{_name(problem.rhs, y0, np.zeros(1), None, 'steady', kept, 0)}.npz"

    def solution() -> tuple[SteadyState, float]:
        if (record := _read(path)) is None:
            found, timing = timed(lambda: problem.solve(y0=y0, args=args))
            if found.ok:
                stats = {f"stats.{name}": value for name, value in found.stats.items()}
                write_arrays(path, _pack(found.y) | stats | {"seconds": timing.run})
            return found, timing.run
        stats = {x.removeprefix("stats."): y for x, y in record.items() if x.startswith("stats.")}
        y, status, stats = jax.device_put((_unpack(record, y0), np.int32(Status.OK), stats))
        return SteadyState(y, kept, status, stats), float(record["seconds"])

    return Job(path, solution)


class _Segment(NamedTuple):
    """The times from one checkpoint to the next, and which of them were asked for."""

    ts: Float[np.ndarray, " times"]
    wanted: slice


def _segments(ts: Float[np.ndarray, " times"], dt: np.ndarray, count: int) -> list[_Segment]:
    """Cut the run at whole steps, so that it takes the steps that an uncut one would."""
    steps = max(round(float((ts[-1] - ts[0]) / dt)), 1)
    length = math.ceil(steps / count)
    starts = float(ts[0]) + np.arange(0, steps, length) * float(dt)
    ends = [*starts[1:], ts[-1]]
    saves = np.split(ts, np.searchsorted(ts, starts[1:]))
    # Repeating the end gives every segment as many times as the others, so that they compile once.
    size = max(map(len, saves)) + 1
    return [
        _Segment(np.array([start, *own, *[end] * (size - len(own))]), slice(1, 1 + len(own)))
        for start, own, end in zip(starts, saves, ends, strict=True)
    ]


def _run(
    advance: Callable[..., Solution],
    response: Callable[[Any, PyTree], str],
    y0: PyTree,
    segments: list[_Segment],
    directory: Path,
    progress: bool | str,
) -> Record:
    records, saves, state = [], [], y0
    label = progress if isinstance(progress, str) else "full model"
    with progress_bar(label, visible=bool(progress)) as show:
        for number, segment in enumerate(segments):
            record = _read(checkpoint := directory / f"{number}.npz")
            if record and record.get("response", "") != response(segment.ts, _unpack(record, y0)):
                for later in range(number, len(segments)):  # They were made by another step.
                    (directory / f"{later}.npz").unlink(missing_ok=True)
                record = None
            if record is None:
                run, timing = timed(functools.partial(advance, state, segment.ts))
                counts = {name: run.stats[name] for name in ("steps", "t_reached")}
                notes = {"seconds": timing.run, "response": response(segment.ts, run.ys)}
                write_arrays(checkpoint, record := _pack(run.ys) | counts | notes)
            ys = _unpack(record, y0)
            state = index_leaves(ys, -1)
            saves.append(jax.tree.map(lambda leaf, kept=segment.wanted: leaf[kept], ys))
            records.append(record)
            show((number + 1) / len(segments))
    steps, seconds = (
        np.array([record[name] for record in records]) for name in ("steps", "seconds")
    )
    return _pack(jax.tree.map(lambda *parts: np.concatenate(parts), *saves)) | {
        "steps": steps.sum(),
        "t_reached": records[-1]["t_reached"],
        "run_seconds": seconds.sum(),
        "best_run_seconds": (seconds / np.maximum(steps, 1)).min() * steps.sum(),
    }


def _solve_segment(model: Any, y0: PyTree, ts: np.ndarray, **settings: Any) -> Solution:
    run = solve(model, y0, ts, throw=False, **settings)
    if int(run.status) != Status.DIVERGED:  # That is judged on the whole run.
        raise_if_failed(run, settings["dt"])
    return run


def _require_no_divergence(
    model: Any, ts: np.ndarray, ys: PyTree, dt: Any, scheme: Any, args: Args
) -> None:
    if not (scheme := as_scheme(scheme)).can_diverge:
        return
    *_, last = states = [index_leaves(ys, i) for i in (0, (len(ts) - 1) // 2, -1)]
    point = as_model(model, last), scheme, jnp.asarray(ts[-1], float), jnp.asarray(dt, float)
    sizes = [max(np.max(abs(x), initial=0) for x in jax.tree.leaves(y)) for y in states]
    if has_grown(*sizes) and _has_diverged(*point, last, args):
        raise_if_failed(
            Solution(ts, ys, args, status=Status.DIVERGED, stats={"t_reached": point[2]})
        )


def _name(rhs: Any, y0: PyTree, ts: Any, dt: Any, scheme: Any, args: Args, cuts: int) -> str:
    """A hash of the settings, and of the program that `rhs` traces to, its constants included."""
    inputs = rhs, jnp.asarray(ts[0], float), y0, args

    @eqx.filter_jit  # New, so that it traces anew.
    def rate(model: Any, t: Any, y: PyTree, args: Args) -> Any:
        rhs, mass = split_mass(model)
        value = evaluate(rhs, t, y, args)
        return value if mass is None else (value, times_mass(mass, value, args))

    with recording_calls({}):
        program = rate.lower(*inputs).as_text()  # type: ignore[attr-defined]
    # The program does not show what a callback computes, but its result does.
    sample = rate(*inputs) if "callback" in program else None
    return fingerprint(f"{program} {scheme!r} {cuts}", (inputs, ts, dt, scheme, sample))


def cache_directory() -> Path:
    if chosen := os.environ.get("JAXROM_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrom"


def _pack(ys: PyTree) -> Record:
    return {f"leaf{number}": np.asarray(leaf) for number, leaf in enumerate(jax.tree.leaves(ys))}


def _unpack(record: Record, like: PyTree) -> PyTree:
    structure: Any = jax.tree.structure(like)
    return structure.unflatten([record[f"leaf{number}"] for number in range(structure.num_leaves)])


def _read(path: Path) -> Record | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except FileNotFoundError:
        return None
    except (zipfile.BadZipFile, EOFError, ValueError):
        warn(f"The cache file {path} is damaged, so its run is being made again.", DataWarning)
        return None
