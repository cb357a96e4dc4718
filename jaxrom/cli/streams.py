"""Printing where the output is not Unicode, as when it is redirected on Windows."""

import codecs
import io
import sys
import unicodedata

_PLAIN = {"−": "-", "–": "-", "×": "x", "‖": "|", "…": "...", "≈": "~", "≤": "<=", "≥": ">="}
_HANDLER = "jaxrom.spell"


def spell_what_cannot_be_printed() -> None:
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """σ becomes sigma and ₁ becomes 1. What has no such form is escaped."""
    name = unicodedata.name(character, "")
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")):
        letter = name.split()[3]
        return letter.lower() if character.islower() else letter.title()
    plain = _PLAIN.get(character) or unicodedata.normalize("NFKC", character)
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()
