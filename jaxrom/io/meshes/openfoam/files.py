"""One file of a case, as text or binary, compressed or collated: its header and its lists."""

import gzip
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxrom.io.meshes.cells import Ragged

COMMENT = rb"//[^\n]*|/\*(?s:.*?)\*/"
_GAP = rb"(?:\s+|%b)*+" % COMMENT
_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?%bFoamFile%b\{([^}]*)\}" % (_GAP, _GAP))
_SETTING = re.compile(rb'%b|([\w.]+)\s+("[^"]*"|[^;]*);' % COMMENT)
_LIST = re.compile(rb"%b(\d*)%b([({]?)" % (_GAP, _GAP))
_BLOCK = re.compile(rb"[\s;]*%b(?:[Pp]rocessor\d+\s)?%b(\d+)\s*(\(?)" % (_GAP, _GAP))
_END_OF_ROWS = re.compile(rb"\)%b\)" % _GAP)
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_HEADER_SIZE = 2**14


class FoamFile(NamedTuple):
    path: Path
    header: dict[str, str]
    body: bytes

    def numbers(
        self, start: int = 0, kind: str = "scalar", components: int = 1
    ) -> tuple[Shaped[np.ndarray, "n components"], int]:
        """The list of scalars or labels that starts there, and where it ends."""
        found = _LIST.match(self.body, start)
        assert found
        count, bracket, start = int(found[1] or -1), found[2], found.end()
        dtype = np.float64 if kind == "scalar" else np.int64
        if count == 0:
            return np.empty((0, components), dtype), start + bool(bracket)
        if not bracket:
            raise ValueError("a list is missing")
        if bracket == b"{":  # One value for all.
            end = self.body.index(b"}", start)
            return np.tile(_from_text(self.body[start:end], dtype), (count, 1)), end + 1
        if self.header.get("format") == "binary" and count > 0:
            values = np.frombuffer(self.body, self._stored(kind), count * components, start)
            end = start + values.nbytes
            if self.body[end : end + 1] != b")":
                raise ValueError(f"a list does not end after its {count} values")
        else:
            end = self._end_of_text(start, is_nested=components > 1)
            values = _from_text(self.body[start:end], dtype)
            if count > 0 and len(values) != count * components:
                raise ValueError(f"a list of {count} has {len(values) / components:g} values")
        return values.astype(values.dtype.newbyteorder("=")).reshape(-1, components), end + 1

    def labels(self) -> Int[np.ndarray, " n"]:
        return self.numbers(kind="label")[0].ravel().astype(np.int64)

    def faces(self) -> Ragged:
        if self.header.get("class") == "faceCompactList":
            offsets, end = self.numbers(kind="label")
            return Ragged.of_lengths(np.diff(offsets.ravel()), self.numbers(end, "label")[0])
        start = self.body.index(b"(", _LIST.match(self.body).start(2)) + 1  # type: ignore[union-attr]
        if self.header.get("format") == "binary":
            return self._binary_faces(start)
        # Each face is its count and its points, as in 4(0 1 2 3). A -1 marks where the count ends.
        text = self.body[start : self._end_of_text(start, is_nested=True)]
        stream = _from_text(text.replace(b"(", b" -1 "), np.int64)
        marks = np.flatnonzero(stream == -1)
        return Ragged.of_lengths(stream[marks - 1], np.delete(stream, [marks - 1, marks]))

    def _binary_faces(self, start: int) -> Ragged:
        """As old versions and foam-extend write them: a list for each face."""
        rows = []
        while self.body[start : start + 8].lstrip()[:1].isdigit():
            face, start = self.numbers(start, "label")
            rows.append(face.ravel().tolist())
        return Ragged.of_rows(rows)

    def _end_of_text(self, start: int, is_nested: bool) -> int:
        if not is_nested:
            return self.body.index(b")", start)
        if found := _END_OF_ROWS.search(self.body, start):
            return found.end() - 1
        raise ValueError("a list does not end")

    def _stored(self, kind: str) -> np.dtype:
        arch = self.header.get("arch", "")
        bits = re.search(rf"{kind}=(\d+)", arch)
        size = int(bits[1]) // 8 if bits else {"scalar": 8, "label": 4}[kind]
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{'f' if kind == 'scalar' else 'i'}{size}")


def find(path: Path) -> Path | None:
    """That file, or its compressed form."""
    return next((x for x in (path, path.with_name(path.name + ".gz")) if x.is_file()), None)


def read_bytes(path: Path, size: int = -1) -> bytes:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return file.read(size)


def read_header(path: Path) -> dict[str, str]:
    """Empty if it has none. That of a collated file is its first block's."""
    header, body = _split(read_bytes(path, _HEADER_SIZE))
    if header.get("class") == "decomposedBlockData" and (block := _BLOCK.match(body)):
        return _of_the_blocks(header) | _split(body[block.end() :])[0]
    return header


def read_blocks(path: Path) -> list[FoamFile]:
    """The file, or if it is collated, that of each processor in it."""
    header, body = _split(read_bytes(path))
    if header.get("class") != "decomposedBlockData":
        return [FoamFile(path, header, body)]
    blocks: list[FoamFile] = []
    start, header = 0, _of_the_blocks(header)
    while found := _BLOCK.match(body, start):
        end = found.end() + int(found[1])
        if found[2] and body[end : end + 1] != b")":
            raise ValueError(f"the block of processor {len(blocks)} does not end")
        own, text = _split(body[found.end() : end])
        header = header | own  # Only the first block has one, as a rule.
        blocks.append(FoamFile(path, header, text))
        start = end + len(found[2])
    return blocks


def _of_the_blocks(header: dict[str, str]) -> dict[str, str]:
    stated = {key[5:]: value for key, value in header.items() if key.startswith("data.")}
    return {"arch": header.get("arch", "")} | stated


def _split(text: bytes) -> tuple[dict[str, str], bytes]:
    if not (found := _HEADER.match(text)):
        return {}, text
    settings = _SETTING.findall(found[1])
    header = {key.decode(): value.strip(b'" ').decode("latin-1") for key, value in settings if key}
    return header, text[found.end() :]


def _from_text(text: bytes, dtype: type) -> np.ndarray:
    if b"/" in text:
        text = re.sub(COMMENT, b" ", text)
    return np.array(text.translate(_NO_BRACKETS).split(), dtype)
