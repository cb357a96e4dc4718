"""The order of names that hold a step or a time, such as u_2, t=0.25, slice0.10 and u_0p5."""

import collections
import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

Key = tuple[str | Decimal, ...]
# The text before two runs of digits, with its own digits removed, and the mark between the runs.
Place = tuple[str, str]

# A minus counts as a sign only after a separator: u_-1 is negative, and u-1 is not.
_NUMBER = re.compile(r"((?:(?<![^_=/])-)?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)")
_TWO_RUNS = re.compile(r"(\d+)([.,p_-])(?=(\d+)([eE][+-]?\d)?)")
_ENDS_IN_TIME = re.compile(r"((?<![a-z])t|time)[_= ]?$", re.IGNORECASE)
_DAY_BEFORE_YEAR = re.compile(r"(?<!\d)\d\d([._-])\d\d\1(19|20)\d\d(?!\d)")


class Digits(NamedTuple):
    before: str
    after: str
    has_exponent: bool


class Reading(NamedTuple):
    """Whether a mark is a decimal point, or else parts two whole numbers."""

    decimal: bool
    sure: bool


class Order(NamedTuple):
    names: list[str]
    # Whether the names differ only in their numbers.
    alike: bool
    # Two names with the same numbers.
    tie: tuple[str, str] | None
    # Why another order could be meant.
    doubt: str | None
    # The order if the digits in doubt are read the other way.
    other: list[str]


def natural_order(names: Sequence[str]) -> Order:
    readings = _read_marks(names)
    likely = {place for place, reading in readings.items() if reading.decimal}
    unsure = {place for place, reading in readings.items() if not reading.sure}
    keys = {name: _key(name, likely) for name in names}
    ordered = sorted(names, key=keys.__getitem__)
    other = sorted(ordered, key=lambda name: _key(name, likely ^ unsure))

    doubt = None
    if other != ordered:
        one, another = next(pair for pair in zip(ordered, other, strict=True) if len(set(pair)) > 1)
        doubt = f"the digits in {one} and {another} could be decimals or whole steps"
    elif len({date[0] for date in map(_DAY_BEFORE_YEAR.search, names) if date}) > 1:
        doubt = "their dates do not start with the year"
    ties = (pair for pair in itertools.pairwise(ordered) if keys[pair[0]] == keys[pair[1]])
    alike = len({key[::2] for key in keys.values()}) == 1
    return Order(ordered, alike, next(ties, None), doubt, other)


def _place(match: re.Match[str]) -> Place:
    return re.sub(r"\d+|(?<![^_=/])-$", "", match.string[: match.start()]), match[2]


def _key(name: str, decimal: set[Place]) -> Key:
    def spell(match: re.Match[str]) -> str:
        return match[1] + ("." if _place(match) in decimal else " ")

    pieces = _NUMBER.split(_TWO_RUNS.sub(spell, name))
    return tuple(Decimal(piece) if index % 2 else piece for index, piece in enumerate(pieces))


def _read_marks(names: Sequence[str]) -> dict[Place, Reading]:
    found = collections.defaultdict(list)
    for name in names:
        for match in _TWO_RUNS.finditer(name):
            found[_place(match)].append(Digits(match[1], match[3], bool(match[4])))
    return {
        place: _read_mark(place, digits, in_every_name=len(digits) == len(names))
        for place, digits in found.items()
    }


def _read_mark(place: Place, digits: list[Digits], in_every_name: bool) -> Reading:
    stem, mark = place
    is_separator = mark in "_-"
    wholes, tails = {each.before for each in digits}, {each.after for each in digits}
    if any(each.has_exponent for each in digits):
        # dolfinx writes 2.5e-05 as 2_5000000000000001e-05, and 1 as 1.
        is_fraction = any(each.has_exponent and len(each.after) > 3 for each in digits)
        return Reading(decimal=not is_separator or is_fraction, sure=True)
    if in_every_name and len(wholes) == 1 and len(tails) == 1:  # A part of the name that all share.
        return Reading(decimal=False, sure=True)
    shortest = min(map(len, tails))
    longer = [tail for tail in tails if len(tail) > shortest]
    if not longer:  # Both readings give one order.
        return Reading(decimal=not (is_separator and in_every_name), sure=True)

    if max(map(len, longer)) in range(15, 21) and max(map(len, wholes)) < 8:
        return Reading(decimal=True, sure=True)  # All the digits of a double.
    # Only decimals grow by zeros in front, as in 0.1, 0.05; only steps by zeros behind: 0.5, 0.10.
    if any(tail.startswith("0") for tail in longer):
        return Reading(decimal=True, sure=True)
    is_time = bool(_ENDS_IN_TIME.search(stem))
    ends_a_word = stem[-1:].isalpha() or stem.endswith(".")
    if any(tail.endswith("0") for tail in longer) and (is_separator or not is_time):
        would_tie = len({tail.rstrip("0") for tail in tails}) < len(tails)
        return Reading(decimal=False, sure=is_separator or ends_a_word or would_tie)
    if is_time:
        return Reading(decimal=True, sure=True)
    zero_in_front = any(len(tail) > 1 and tail.startswith("0") for tail in tails)
    if is_separator:
        return Reading(decimal=zero_in_front or not in_every_name, sure=not in_every_name)
    stands_alone = wholes == {"0"} and not ends_a_word
    sure = zero_in_front or stands_alone or len(wholes) > 1 or not in_every_name
    return Reading(decimal=True, sure=sure)
