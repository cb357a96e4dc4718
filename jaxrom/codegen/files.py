"""Writing an exported model, in the form that the file's ending names."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxrom.codegen import fmu
from jaxrom.codegen.c_files import c_files
from jaxrom.codegen.model import ExportedModel
from jaxrom.codegen.model_description import has_model_exchange
from jaxrom.codegen.text import identifier
from jaxrom.core.warnings import ExportWarning, warn
from jaxrom.runtime.files import written_whole


@dataclasses.dataclass(frozen=True)
class Exported:
    """What `export` wrote. Print it for a summary.

    Attributes:
        files: The C file and its header, or the FMU.
        name: The prefix of the C names, and an FMU's model identifier.
        parameter_names: The numbers of `args` that stay free, in their order.
        interfaces: For an FMU: "co-simulation", and "model exchange" if it offers that.
        binary: The path inside an FMU of its binary. None if it holds only its sources.
        table_bytes: The size of the model's constants.
    """

    files: tuple[Path, ...]
    name: str
    parameter_names: list[str]
    input_names: list[str]
    output_names: list[str]
    table_bytes: int
    interfaces: tuple[str, ...] = ()
    binary: str | None = None

    def __repr__(self) -> str:
        what = f"C99, with names that start with {self.name}_"
        if self.interfaces:
            holds = f"the binary {self.binary}" if self.binary else "no binary"
            what = f"FMI 2.0 for {' and '.join(self.interfaces)}, with its sources and {holds}"
        lists = self.parameter_names, self.input_names, self.output_names
        lines = [
            f"{title}: {', '.join(names[:12]) or 'none'}{', ...' * (len(names) > 12)}"
            for title, names in zip(("parameters", "inputs", "outputs"), lists, strict=True)
        ]
        return "\n  ".join([f"{' and '.join(map(str, self.files))}: {what}", *lines])


Writer = Callable[[ExportedModel, Path], Exported]


def writer_for(path: Path) -> Writer:
    """Mistakes in the name show before the work."""
    if path.suffix.lower() not in (".c", ".fmu") or path.is_dir():
        raise ValueError(f"{path} must be a file that ends in .c or .fmu, such as twin.fmu.")
    if path.suffix.lower() == ".fmu":
        return _write_fmu
    if re.search(r"""["'\\]|\?\?""", path.name) or not path.name.isprintable():
        raise ValueError(
            f"C cannot include a header named after {path.name!r}. Take a plainer name."
        )
    return _write_c


def _write_c(model: ExportedModel, path: Path) -> Exported:
    name, header = identifier(path.stem), path.with_suffix(".h")
    files = c_files(model, name, header.name)
    return _written(
        {path: files.source.encode(), header: files.header.encode()}, model, name, files.table_bytes
    )


def _write_fmu(model: ExportedModel, path: Path) -> Exported:
    name, library = identifier(path.stem), None
    files = c_files(model, name, fmu.HEADER)
    contents, failure = fmu.fmu_contents(model, files, path.stem, name), None
    try:
        library, contents[library] = fmu.binary(contents, name)
    except fmu.BuildError as error:
        failure = error
    found = _written({path: fmu.archive(contents)}, model, name, files.table_bytes)
    if failure is not None:
        warn(
            f"{path} holds its sources but no binary: {failure}. Let the importing tool compile "
            "them, or name a compiler like gcc in the environment variable CC and export again.",
            ExportWarning,
        )
    interfaces = ("co-simulation", "model exchange")[: 1 + has_model_exchange(model)]
    return dataclasses.replace(found, interfaces=interfaces, binary=library)


def _written(
    files: Mapping[Path, bytes], model: ExportedModel, name: str, table_bytes: int
) -> Exported:
    for path, content in files.items():
        with written_whole(path) as file:
            file.write(content)
    names = model.parameters.names, model.inputs.names, model.output_names
    return Exported(tuple(files), name, *names, table_bytes)
