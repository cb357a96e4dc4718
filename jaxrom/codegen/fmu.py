"""An FMU: the C files, the FMI functions round them, and a binary where one can be built."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path

from jaxrom.codegen.c_files import CFiles, filled
from jaxrom.codegen.listing import initialiser
from jaxrom.codegen.model import ExportedModel
from jaxrom.codegen.model_description import has_model_exchange, model_description

# FMI's name for each platform, and the ending of a shared library there.
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
# Hidden symbols keep two FMUs of one name apart in one process.
_FLAGS = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"]
HEADER = "jaxrom_model.h"


class BuildError(Exception):
    """Why there is no binary."""


def fmu_contents(model: ExportedModel, files: CFiles, title: str, name: str) -> dict[str, bytes]:
    """All but the binary, by its path in the archive."""
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, files.header + files.source)}}}"
    fields = {
        "name": name,
        "NAME": name.upper(),
        "header": HEADER,
        "guid": guid,
        "has_rate": int(model.has_rate),
        "has_model_exchange": int(has_model_exchange(model)),
        "nominal": initialiser(model.nominal),
    }
    sources = {
        HEADER: files.header,
        "jaxrom_model.c": files.source,
        "jaxrom_fmu.c": filled("fmu.c", fields),
        "fmi2_types.h": filled("fmi2_types.h", {}),
    }
    compiled = [file for file in sources if file.endswith(".c")]
    description = model_description(model, title, name, guid, compiled, files.has_feedthrough)
    found = {f"sources/{file}": text.encode() for file, text in sources.items()}
    return {"modelDescription.xml": description} | found


def binary(contents: Mapping[str, bytes], name: str) -> tuple[str, bytes]:
    """Its path in the archive, and itself."""
    if sys.platform not in _PLATFORMS:
        raise BuildError(f"FMI 2.0 has no name for the platform {sys.platform}")
    system, ending = _PLATFORMS[sys.platform]
    command = _compiler()
    with tempfile.TemporaryDirectory() as folder:
        sources = {
            Path(path).name: x for path, x in contents.items() if path.startswith("sources/")
        }
        for file, text in sources.items():
            Path(folder, file).write_bytes(text)
        compiled = [file for file in sources if file.endswith(".c")]
        library = f"{name}{ending}"
        words = [*command, *_FLAGS, *compiled, "-o", library, "-lm"]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(folder, library).exists():
            raise BuildError(f"{command[0]} failed: {done.stderr.strip()[:300]}")
        bits = 64 if sys.maxsize > 2**32 else 32
        return f"binaries/{system}{bits}/{library}", Path(folder, library).read_bytes()


def archive(contents: Mapping[str, bytes]) -> bytes:
    """With no dates, so that the same model gives the same file."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as file:
        for path, content in contents.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o644 << 16
            file.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    commands = [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]
    for program, *flags in commands:
        if path := shutil.which(program):
            return [os.path.abspath(path), *flags]
    raise BuildError(f"no C compiler was found as {', '.join(words[0] for words in commands)}")
