"""A mesh file's fields as arrays with time first, which are filled a step at a time."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.entry import Entry, Refusal, Role, unreadable
from jaxrom.io.meshes.mesh import Field, MeshFile, Snapshot
from jaxrom.io.meshes.numbering import Numbering
from jaxrom.io.stack import Stack


def list_fields(path: Path, kind: str, file: MeshFile) -> dict[str, Entry]:
    fields = sorted(file.fields.items(), key=lambda item: item[1].is_aside)
    entries = {name: _entry(path, name, field) for name, field in fields}
    if file.is_table:
        entries = {name: _as_column(entry) for name, entry in entries.items()}
    for name, fault in file.refused.items():
        entries[name] = unreadable((), fault, 0)
    if not entries:
        raise Refusal(
            f"jaxrom finds a mesh but no fields in {path}, in the {kind} format. Give the file or "
            "case that holds the solution."
        )
    return entries


def first_snapshot(field: Field) -> Snapshot:
    fault = Refusal("No step holds it. Check that the run wrote it.")
    for step in range(field.length):
        try:
            if snapshot := field.read(step):
                return snapshot
        except Refusal as error:
            fault = error
    raise fault


def _entry(path: Path, name: str, field: Field) -> Entry:
    series = _Series(path, name, field)
    try:
        values = series.first().values
    except Refusal as error:
        # Its size is not known, and so no other field is taken for the only one.
        entry = unreadable((), f"is not read. {error}", np.inf)
        return entry._replace(role=Role.ASIDE) if field.is_aside else entry
    return Entry(
        (field.length, *values.shape),
        values.itemsize,
        series.load,
        role=Role.ASIDE if field.is_aside else Role.PLAIN,
        has_fills=field.has_fills,
        time_axis=0,
        stacked=True,
        times=series.times,
        volumes=series.volumes,
        mesh=lambda: (series.first().mesh, field.location),
    )


def _as_column(entry: Entry) -> Entry:
    if entry.fault:
        return entry
    return entry._replace(
        shape=entry.shape[1:],
        load=lambda: entry.load()[0],
        time_axis=None,
        stacked=False,
        as_fields=entry,
    )


class _Series:
    def __init__(self, path: Path, name: str, field: Field) -> None:
        self.path, self.name, self.field = path, name, field
        # Only reading tells which steps hold the field. `load` leaves those here.
        self.steps = list(range(field.length))

    def first(self) -> Snapshot:
        return first_snapshot(self.field)

    def times(self) -> Float[np.ndarray, " times"] | None:
        return None if self.field.times is None else self.field.times[self.steps]

    def volumes(self) -> Float[np.ndarray, " n"] | None:
        try:
            found = self.first().mesh.volumes(self.field.location)
        except Refusal as error:
            warn(f"There are no volumes for {self.name}. {error}", DataWarning)
            return None
        return found if found.any() else None

    def load(self) -> np.ndarray:
        stack, numbering = Stack(self.field.length), Numbering(self.field.location)
        steps: list[int] = []
        faults: dict[int, Refusal] = {}
        for step in range(self.field.length):
            try:
                snapshot = self.field.read(step)
            except Refusal as error:
                faults[step] = error
                continue
            if snapshot is None:
                continue
            # A run that is stopped, or still going, may leave its last step unfinished.
            if faults and not self.field.skips_unreadable:
                raise next(iter(faults.values()))
            where = f"{self._name_of(step)} of {self.path}"
            if steps and snapshot.values.shape != stack.state_shape:
                raise Refusal(
                    f"{self.name} has shape {snapshot.values.shape} at step {step} of {self.path}, "
                    f"but {stack.state_shape} before. Write it at every time, resampled to one "
                    "mesh."
                )
            order = numbering.order(snapshot.mesh, len(snapshot.values), where)
            stack.extend((snapshot.values if order is None else snapshot.values[order])[None])
            steps.append(step)
        self.steps = steps
        self._report(faults)
        return stack.array()

    def _report(self, faults: dict[int, Refusal]) -> None:
        count, doubts = self.field.length, self.field.doubts()
        missing = sorted(set(range(count)) - set(self.steps) - set(faults))
        left_out = "which are left out. read_fields gives the times that are read"
        if missing:
            which = "the first " * (missing[-1] == len(missing) - 1)
            doubts.append(
                f"{self.name} is missing at {which}{len(missing)} of the {count} times of "
                f"{self.path} ({self._names_of(missing)}), {left_out}."
            )
        if faults:
            doubts.append(
                f"{self.name} cannot be read at {len(faults)} of the {count} times of {self.path} "
                f"({self._names_of(list(faults))}), {left_out}. {next(iter(faults.values()))}"
            )
        for doubt in doubts:
            warn(doubt, DataWarning)

    def _name_of(self, step: int) -> str:
        return f"step {step}" if self.field.times is None else f"t = {self.field.times[step]:g}"

    def _names_of(self, steps: list[int]) -> str:
        return ", ".join(map(self._name_of, steps[:3])) + ", …" * (len(steps) > 3)
