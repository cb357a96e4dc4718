"""Users' names in C and in XML, where they must stay text."""

import re
from collections.abc import Iterable


def identifier(name: str) -> str:
    """The nearest name that C and FMI allow."""
    words = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return words if words[:1].isalpha() else f"model_{words}".rstrip("_")


def printable(text: str) -> str:
    """On one line, with Python's escapes for what cannot be seen."""
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in text)


def in_comment(text: str) -> str:
    """A space parts whatever would open or close a comment, or be a trigraph."""
    text = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", printable(text))
    return f"{text}." if text.endswith("\\") else text


def string_literal(text: str) -> str:
    """In UTF-8. Octal escapes end after three digits, unlike hexadecimal ones."""
    data = text.encode(errors="backslashreplace")
    parts = (chr(x) if 32 <= x < 127 and x not in b'"\\?' else f"\\{x:03o}" for x in data)
    return f'"{"".join(parts)}"'


def unique(names: Iterable[str]) -> list[str]:
    """The first of each name keeps it, and the others get a number."""
    names = list(names)
    taken, seen, found = set(names), set(), []
    for name in names:
        own, number = name, 1
        while not own or own in seen or (own != name and own in taken):
            number += 1
            own = f"{name}_{number}"
        seen.add(own)
        found.append(own)
    return found
