"""`jaxrom reduce`: from snapshot files and a table of their parameters to a saved model."""

import argparse
from pathlib import Path

import numpy as np

from jaxrom.automatic import reduce
from jaxrom.cli.arguments import as_table_args
from jaxrom.core.arrays import is_mapped
from jaxrom.core.fields import Fields
from jaxrom.core.scratch import scratch_array
from jaxrom.core.solution import Solution
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args
from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.run_table import read_run_table
from jaxrom.io.saving import save
from jaxrom.io.snapshots import name_of_array, read_runs
from jaxrom.io.stack import crowds_memory


def reduce_files(options: argparse.Namespace) -> int:
    table, report = read_run_table(options.table), options.out.with_suffix(".txt")
    given = {file.resolve() for file in (options.table, *table.files)}
    if given & {options.out.resolve(), report.resolve()} or report == options.out:
        raise ValueError(
            f"The model {options.out} or its report {report} would overwrite the table, a run or "
            "each other. Give --out another name, such as model.npz."
        )
    read = read_runs(table.files, options.name, options.time_axis)
    runs = [
        _as_run(file, fields, as_table_args(values), options, len(table.files))
        for file, fields, values in zip(table.files, read, table.values, strict=True)
    ]
    for file, run in zip(table.files, runs, strict=True):
        if (own := run.ys.shape[1:]) != (first := runs[0].ys.shape[1:]):
            raise ValueError(
                f"{file} holds states of shape {own}, and {table.files[0]} of shape {first}. All "
                "runs must be on one mesh."
            )
    best = reduce(None, runs, options.tol, rank=options.rank, budget=options.budget)
    field_name = name_of_array(table.files[0], options.name, options.time_axis)
    assert best.starts is not None
    starts = with_fields(best.starts, parameter_names=table.names, field_name=field_name)
    save(options.out, with_fields(best, starts=starts))
    text = f"{best}\n  {'args':13}{', '.join(table.names) or 'none'}\n"
    report.write_text(text, encoding="utf-8")
    print(f"{text}The model is in {options.out.resolve()}, and this report in {report.name}")
    return int(not best.ok)


def _as_run(
    file: Path, fields: Fields, args: Args, options: argparse.Namespace, runs: int
) -> Solution:
    if (ts := fields.ts) is None:
        ts = (options.interval or 1.0) * np.arange(len(fields.ys))
        if options.interval is None:
            warn(
                "The files give no times, so their snapshots are taken at 0, 1, 2, … Pass "
                "--interval for the time between them.",
                DataWarning,
            )
    if not all(np.isfinite(np.asarray(state)).all() for state in fields.ys):
        raise ValueError(f"{file} holds NaN, inf or missing values. Drop or fill them first.")
    dtype = np.result_type(fields.ys, float)
    if not crowds_memory(runs * fields.ys.size * dtype.itemsize):
        return Solution(ts, fields.ys.astype(dtype, copy=False), args)
    if is_mapped(fields.ys) and fields.ys.dtype == dtype:
        return Solution(ts, fields.ys, args)
    # From a temporary file, reduce streams it.
    ys = scratch_array(fields.ys.shape, dtype)
    ys[:] = fields.ys
    return Solution(ts, ys, args)
