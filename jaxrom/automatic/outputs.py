"""The outputs that `reduce` is given, on its runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxrom.automatic.task import Task
from jaxrom.basis import Basis
from jaxrom.core.chunks import lies_in_files
from jaxrom.core.scratch import sparing_memory
from jaxrom.core.solution import Solution
from jaxrom.core.warnings import JaxromWarning, warn
from jaxrom.hyper.reduced_outputs import OutputFunctions, ReducedOutputs, output_along
from jaxrom.runtime.rhs import is_tracing_error
from jaxrom.validation.outputs import OutputRun, Values, relative_fluctuation
from jaxrom.validation.projected import ProjectedRun


@dataclasses.dataclass(frozen=True, eq=False)
class FullOutputs:
    """Those that can be evaluated, with their values in each run and their samples' tolerances."""

    functions: OutputFunctions
    values: list[tuple[Solution, Values]]
    tols: dict[str, float]

    @classmethod
    def of(cls, task: Task, runs: list[Solution]) -> Self | None:
        found = {}
        for name, function in task.outputs.items():
            try:
                found[name] = [_finite(output_along(function, run)) for run in runs]
            except Exception as error:
                why = "JAX cannot trace it" if is_tracing_error(error) else f"{error!s:.200}"
                message = f"The output {name!r} cannot be reduced: {why.rstrip('.')}."
                remedy = (
                    "Write it as f(t, y, args) in jax.numpy, with one finite array as its value."
                )
                if task.judges_outputs:
                    raise ValueError(f"{message} {remedy}") from error
                warn(f"{message} It is left out. {remedy}", JaxromWarning)
        # A steady state is a run of one time, so those count together.
        joined = {x: [np.concatenate(y)] if len(y[0]) == 1 else y for x, y in found.items()}
        moves = {name: max(map(relative_fluctuation, each)) for name, each in joined.items()}
        if task.judges_outputs and not any(x > 1e-12 for x in moves.values()):
            raise ValueError(
                'No output changes in any run, so judge="outputs" has no error to measure. Give '
                "outputs that the runs move."
            )
        if not found:
            return None
        share = task.policy.output_share * task.policy.tol
        return cls(
            {name: task.outputs[name] for name in found},
            [(run, {name: each[i] for name, each in found.items()}) for i, run in enumerate(runs)],
            {name: share * np.clip(size, 1e-6, 1) for name, size in moves.items()},
        )

    def spreads(self) -> dict[str, float]:
        """Each one's root-mean-square distance from its mean over all runs, or inf for none."""
        joined = {x: np.concatenate([own[x] for _, own in self.values]) for x in self.functions}
        return {
            name: np.linalg.norm(x.std(axis=0)).item()
            if relative_fluctuation(x) > 1e-12
            else np.inf
            for name, x in joined.items()
        }

    def reduced(self, basis: Basis, fitted: list[Solution]) -> ReducedOutputs:
        with sparing_memory(lies_in_files([run.ys for run in fitted])):
            return ReducedOutputs.of(self.functions, basis, fitted, self.tols)

    def on(self, run: ProjectedRun, outputs: ReducedOutputs) -> OutputRun:
        return OutputRun(run, outputs, next(x for full, x in self.values if full is run.full))


def read_outputs(outputs: Any, judge: str = "state") -> dict[str, Any]:
    is_named = isinstance(outputs, Mapping) and all(isinstance(name, str) for name in outputs)
    if not is_named or not all(map(callable, outputs.values())):
        raise TypeError(
            'outputs must name functions of (t, y, args), as in outputs={"mean": f}, not '
            f"{outputs!r:.60}."
        )
    if judge == "outputs" and not outputs:
        raise ValueError('judge="outputs" needs some: pass outputs={"name": f}.')
    return dict(outputs)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("it is NaN or inf on the runs")
    return values
